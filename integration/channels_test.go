package integration

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

// sideChannel is a further channel on the first nodes of a network.
type sideChannel struct {
	*network
	name   string
	client *fabrictest.Client
}

// addChannel makes one with the first superleaves of the network's first group.
func (n *network) addChannel(name string, superleaves int) sideChannel {
	n.tb.Helper()
	whole := n.topology()
	group := *whole.Groups[0]
	group.Superleaves = group.Superleaves[:superleaves]
	members, err := topology.New([]*topology.Group{&group}, whole.Tuning)
	must(n.tb, err)
	members, err = members.WithProtocol(whole.Protocol())
	must(n.tb, err)
	config := n.audit.Config().Proto()
	must(n.tb, members.Write(config.ChannelGroup, topology.WriteOptions{}))
	join := fabrictest.Upload(n.tb, http.MethodPost, "config-block", fabrictest.GenesisOf(n.tb, name, config))
	for _, node := range n.Nodes[:len(members.Nodes())] {
		n.askAdmin(node, join).Want(n.tb, http.StatusCreated, `"consenter"`)
	}
	return sideChannel{n, name, &fabrictest.Client{Conn: n.dial(n.Nodes[0].Address)}}
}

// commitOne returns how long a transaction took to come back in a block, which must be the given one.
func (c sideChannel) commitOne(block uint64) time.Duration {
	c.tb.Helper()
	signer, err := c.Signer(c.Manifest.Client)
	must(c.tb, err)
	envelope, began := fabrictest.Transaction(c.tb, signer, c.name, []byte(c.name)), time.Now()
	c.client.Submit(c.tb, envelope, common.Status_SUCCESS)
	c.client.Seek(c.tb, signer, c.name, fabrictest.From(block)).Block(c.tb)
	return time.Since(began)
}

func TestBusyChannelStarvesNoOther(t *testing.T) {
	n := startNetwork(t, devnet.Options{Topology: "1x4x1"})
	quiet := []sideChannel{n.addChannel("all", 4), n.addChannel("alone", 1), n.addChannel("all-too", 4)}
	var streams []*traffic.Stream
	for _, conn := range n.client.Conns {
		streams = append(streams, &traffic.Stream{Conns: []*traffic.Conn{conn}, Window: 256})
	}
	load := n.load(streams...)
	var slowest time.Duration
	for block := uint64(1); block <= 3; block++ {
		n.awaitHeight(n.Nodes[0], n.height(n.Nodes[0])+1)
		for _, channel := range quiet {
			slowest = max(slowest, channel.commitOne(block))
		}
	}
	must(t, load.Finish())
	t.Logf("the slowest quiet transaction took %v, while one of four streams got %d through", slowest, streams[0].Acknowledged())
}

// BenchmarkIdleChannels reports the dearest node's process CPU time and resident memory, with fifty channels that have each made a block.
func BenchmarkIdleChannels(b *testing.B) {
	const channels, settling, window = 50, 15 * time.Second, 30 * time.Second
	for _, shape := range []string{"1x4x1", "1x1x3"} {
		b.Run(shape, func(b *testing.B) {
			n := startNetwork(b, devnet.Options{Topology: shape})
			n.commit(n.Nodes[:1], 1)
			var all []sideChannel
			for i := range channels - 1 {
				all = append(all, n.addChannel(fmt.Sprintf("idle%d", i), len(n.topology().Superleaves())))
			}
			for _, channel := range all {
				channel.commitOne(1)
			}
			time.Sleep(settling)
			var load, memory float64
			for b.Loop() {
				before, _ := n.processCosts()
				began := time.Now()
				time.Sleep(window)
				after, resident := n.processCosts()
				for i := range n.Nodes {
					load, memory = max(load, (after[i]-before[i])/time.Since(began).Seconds()), max(memory, resident[i])
				}
			}
			for _, node := range n.Nodes {
				must(b, node.WaitHealthy(n.ctx))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*load, "%core")
			b.ReportMetric(memory/(1<<20), "MiB")
		})
	}
}

func (n *network) processCosts() (cpuSeconds, residentBytes []float64) {
	n.tb.Helper()
	for _, node := range n.Nodes {
		families, err := n.families(node)
		must(n.tb, err)
		cpu, resident := families["process_cpu_seconds_total"].GetMetric(), families["process_resident_memory_bytes"].GetMetric()
		if len(cpu) == 0 || len(resident) == 0 {
			n.tb.Skip("this system gives no process metrics")
		}
		cpuSeconds, residentBytes = append(cpuSeconds, cpu[0].GetCounter().GetValue()), append(residentBytes, resident[0].GetGauge().GetValue())
	}
	return cpuSeconds, residentBytes
}
