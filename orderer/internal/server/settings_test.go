package server

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"golang.org/x/net/http2"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

// frames opens a bare HTTP/2 connection, which answers nothing by itself.
func (n *node) frames(t *testing.T) *http2.Framer {
	config := n.TLS(n.Client)
	config.NextProtos = []string{"h2"}
	conn, err := tls.Dial("tcp", n.Address, config)
	fabrictest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	fabrictest.Must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, http2.ClientPreface)
	fabrictest.Must(t, err)
	framer := http2.NewFramer(conn, conn)
	fabrictest.Must(t, framer.WriteSettings())
	return framer
}

func TestKeepalive(t *testing.T) {
	const pings = 6
	for _, c := range []struct {
		minInterval time.Duration
		want        string
	}{
		{time.Hour, "too_many_pings"},
		{time.Nanosecond, "6 answers, then a ping"},
	} {
		n := newNode(t, netgen.Spec{})
		n.config.General.Keepalive = localconfig.Keepalive{ServerMinInterval: c.minInterval, ServerInterval: time.Second, ServerTimeout: time.Second}
		framer := n.start(t, "a").frames(t)
		fabrictest.Must(t, framer.WritePing(false, [8]byte{}))
		got, answers := "", 0
		// Either way the server hangs up, long before the connection's deadline.
		frame, err := framer.ReadFrame()
		for ; err == nil; frame, err = framer.ReadFrame() {
			switch frame := frame.(type) {
			case *http2.GoAwayFrame:
				got = string(frame.DebugData())
			case *http2.PingFrame:
				if !frame.IsAck() && got == "" {
					got = fmt.Sprintf("%d answers, then a ping", answers)
				} else if answers++; answers < pings {
					_ = framer.WritePing(false, [8]byte{}) // It may have hung up.
				}
			}
		}
		if got != c.want || strings.Contains(err.Error(), "timeout") {
			t.Errorf("with ServerMinInterval %v, got %q and %v; want %q", c.minInterval, got, err, c.want)
		}
	}
}

// gRPC sizes a window by answering data with a ping, which would come before the answer to ours.
func TestAClientsWindowNeverGrows(t *testing.T) {
	framer := newNode(t, netgen.Spec{}).start(t, "a").frames(t)
	fabrictest.Must(t, framer.WriteData(1, false, []byte{0}))
	fabrictest.Must(t, framer.WritePing(false, [8]byte{}))
	var window uint32
	for answered := false; !answered; {
		frame, err := framer.ReadFrame()
		fabrictest.Must(t, err)
		switch frame := frame.(type) {
		case *http2.SettingsFrame:
			if size, ok := frame.Value(http2.SettingInitialWindowSize); ok {
				window = size
			}
		case *http2.PingFrame:
			if answered = frame.IsAck(); !answered {
				t.Fatal("the server measures the connection, to widen its windows")
			}
		}
	}
	if window != 256<<10 {
		t.Errorf("a stream's window is %d bytes; want 256 KiB", window)
	}
}

func TestThrottlingHoldsAClientBack(t *testing.T) {
	n := newNode(t, netgen.Spec{})
	n.config.General.Throttling.Rate = 10
	n.start(t, "a")
	envelopes, began := n.transactions(t, "a", 6, 10), time.Now()
	n.send(t, envelopes...)(slices.Repeat([]common.Status{success}, 6)...)
	// A slow machine can only lengthen this.
	if took := time.Since(began); took < 400*time.Millisecond {
		t.Errorf("6 envelopes at 10 a second took %v", took)
	}
}

func TestExpiredCAStopsNoOtherChannel(t *testing.T) {
	current := msptest.NewCA("tls", msptest.RSA)
	expired := msptest.NewCA("tls", msptest.RSA, msptest.Expired)
	org := msptest.Config("Org2MSP", msptest.NewCA("root"))
	org.TlsRootCerts = [][]byte{expired.PEM()}
	n := newNode(t, netgen.Spec{ApplicationOrgs: []*mspproto.FabricMSPConfig{org}})
	n.start(t, "stale")
	holder := current.Issue("user")
	user := &netgen.Identity{TLS: tls.Certificate{Certificate: [][]byte{holder.X509.Raw}, Leaf: holder.X509, PrivateKey: holder.Key}}
	wantCode(t, n.Connect(t, user), publicService, codes.Unavailable)

	// Another channel has the same CA, renewed.
	org.TlsRootCerts = [][]byte{current.PEM()}
	config := proto.CloneOf(n.Config)
	config.ChannelGroup.Groups["Application"].Groups[org.Name].Values["MSP"].Value = msptest.Marshal(&mspproto.MSPConfig{Config: msptest.Marshal(org)})
	n.Join(t, "renewed", config)
	n.client = n.Connect(t, user)
	n.submit(t, "renewed", success)
	n.health(t).Want(t, http.StatusOK)
}
