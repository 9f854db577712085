// Package sourcetest stands in for the orderers that a follower pulls from. They listen on loopback, and serve whatever a test says.
package sourcetest

import (
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
)

// Dialer returns that of a node, with a short timeout.
func Dialer(self *netgen.Identity) follower.Dialer {
	return follower.Dialer{
		Signer: self.Signer, Certificate: func() *tls.Certificate { return &self.TLS }, Members: members,
		Timeout: 200 * time.Millisecond, MaxBlockBytes: 1 << 20,
	}
}

func members(config *channelconfig.Config) (all []chain.Member, err error) {
	listed, err := topology.FromConfig(config)
	if err != nil {
		return nil, err
	}
	for _, node := range listed.Nodes() {
		all = append(all, chain.Member{Name: node.Name, MSPID: node.Superleaf.MSPID, Address: node.Address, PublicKey: node.PublicKey})
	}
	return all, nil
}

// Network is a chain, and a source for each of its nodes.
type Network struct {
	*chaintest.Chain
	Sources []*Source
}

// Start makes a network of the shape GxSxN. Its sources have not joined the channel.
func Start(tb testing.TB, shape string) *Network {
	tb.Helper()
	groups, err := netgen.ParseShape(shape)
	fabrictest.Must(tb, err)
	var listeners []net.Listener
	for range len(groups) * len(groups[0]) * groups[0][0] {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		fabrictest.Must(tb, err)
		listeners = append(listeners, listener)
	}
	generated, err := netgen.Generate(netgen.Spec{Shape: groups, Address: func(i int) string { return listeners[i].Addr().String() }})
	fabrictest.Must(tb, err)
	n := &Network{Chain: chaintest.Of(tb, generated, generated.Channel)}
	n.Genesis = n.Blocks[0]
	for i, listener := range listeners {
		source := &Source{self: n.Nodes[i], changed: make(chan struct{})}
		server := grpc.NewServer(grpc.Creds(credentials.NewTLS(&tls.Config{
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return source.current().TLS, nil },
		})))
		orderer.RegisterAtomicBroadcastServer(server, source)
		go func() { _ = server.Serve(listener) }()
		tb.Cleanup(server.Stop)
		source.Play(Script{})
		n.Sources = append(n.Sources, source)
	}
	return n
}

// Play gives all sources one script.
func (n *Network) Play(script Script) {
	for _, source := range n.Sources {
		source.Play(script)
	}
}

// Script is how a source behaves.
type Script struct {
	Blocks []*common.Block
	// Withheld is how many of the last blocks it owns up to and does not send.
	Withheld int
	// TLS and Key are the node's own if nil.
	TLS *tls.Certificate
	Key *netgen.Identity
}

// Source is one orderer. It does not check who asks.
type Source struct {
	self *netgen.Identity

	mutex   sync.Mutex
	script  Script
	changed chan struct{}
	seeks   int
}

// Play takes effect on open streams too.
func (s *Source) Play(script Script) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if script.Blocks = slices.Clone(script.Blocks); script.TLS == nil {
		script.TLS = &s.self.TLS
	}
	if script.Key == nil {
		script.Key = s.self
	}
	close(s.changed)
	s.script, s.changed = script, make(chan struct{})
}

// Seeks counts those that have come.
func (s *Source) Seeks() int { return s.current().seeks }

type moment struct {
	Script
	changed <-chan struct{}
	seeks   int
}

func (s *Source) current() moment {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return moment{s.script, s.changed, s.seeks}
}

// Broadcast refuses.
func (*Source) Broadcast(orderer.AtomicBroadcast_BroadcastServer) error {
	return status.Error(codes.Unimplemented, "a source only delivers")
}

// Deliver serves one seek.
func (s *Source) Deliver(rpc orderer.AtomicBroadcast_DeliverServer) error {
	var payload common.Payload
	var seek orderer.SeekInfo
	request, err := rpc.Recv()
	if err != nil || proto.Unmarshal(request.Payload, &payload) != nil || proto.Unmarshal(payload.Data, &seek) != nil {
		return status.Error(codes.InvalidArgument, "that is no seek")
	}
	now, number := s.current(), seek.Start.GetSpecified().GetNumber()
	s.mutex.Lock()
	s.seeks++
	s.mutex.Unlock()
	if len(now.Blocks) == 0 || number > uint64(len(now.Blocks)) {
		return rpc.Send(&orderer.DeliverResponse{Type: &orderer.DeliverResponse_Status{Status: common.Status_NOT_FOUND}})
	}
	if err := rpc.SetHeader(metadata.Pairs(follower.KeyHeader, follower.KeyHash(now.Key.Key.Public()))); err != nil {
		return err
	}
	send := func(block *common.Block) error {
		return rpc.Send(&orderer.DeliverResponse{Type: &orderer.DeliverResponse_Block{Block: block}})
	}
	if seek.Start.GetNewest() != nil {
		return send(now.Blocks[len(now.Blocks)-1])
	}
	for ; err == nil && number <= seek.Stop.GetSpecified().GetNumber(); now = s.current() {
		if int(number) < len(now.Blocks)-now.Withheld {
			err, number = send(now.Blocks[number]), number+1
			continue
		}
		select {
		case <-now.changed:
		case <-rpc.Context().Done():
			err = rpc.Context().Err()
		}
	}
	return err
}
