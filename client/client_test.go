package client

import (
	"context"
	"errors"
	"math"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/client/clientpb"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
)

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// submit wants a new transaction committed, after exactly these Broadcasts.
func (w *world) submit(t *testing.T, c *Client, wantSent ...string) *Commit {
	t.Helper()
	envelope := must(c.NewEnvelope([]byte("hi")))
	commit, err := c.Submit(bounded(t), envelope)
	if sent := w.takeSent(); err != nil || !slices.Equal(sent, wantSent) {
		t.Fatalf("got %v after sending %q; want a commit after %q", err, sent, wantSent)
	}
	if !proto.Equal(commit.Envelope, envelope) || string(commit.Data) != "hi" || w.find(commit.TxID).Header.Number != commit.BlockNumber {
		t.Fatalf("the commit is %+v", commit)
	}
	return commit
}

func wantKind(t *testing.T, err, kind error, reason string) {
	t.Helper()
	if msptest.WantError(t, err, reason); !errors.Is(err, kind) {
		t.Fatalf("%q is not %q", err, kind)
	}
}

func TestSubmitGoesToTheNearestAlone(t *testing.T) {
	inWorld(t, "2x4x1", func(t *testing.T, w *world) {
		w.orderers[6].distance = time.Microsecond
		w.submit(t, w.connect(t, ""), "0 bg2-sl3-n1")
		w.submit(t, w.connect(t, "bg1-sl2-n1"), "0 bg1-sl2-n1")
		w.submit(t, w.connect(t, w.Topology.Nodes()[3].Address), "0 bg1-sl4-n1")
		_, err := New(trusting(w.Chain, 0), w.Client.Signer, Options{Nearest: "elsewhere:7050", Dial: w.dial})
		msptest.WantError(t, err, `lists no orderer "elsewhere:7050"`)
	})
}

func TestSubmitFallsBackToFMoreAndThenToAnotherGroup(t *testing.T) {
	inWorld(t, "2x7x1", func(t *testing.T, w *world) {
		for _, f := range w.orderers[:9] {
			f.drops = true
		}
		c := w.connect(t, "")
		w.submit(t, c, "0 bg1-sl1-n1", "1 bg1-sl2-n1", "1 bg1-sl3-n1", "2 bg2-sl1-n1", "2 bg2-sl2-n1", "2 bg2-sl3-n1")
	})
}

func TestSuperleafThatDroppedIsPassedOverForAWhile(t *testing.T) {
	inWorld(t, "1x4x1", func(t *testing.T, w *world) {
		w.orderers[0].drops = true
		c := w.connect(t, "")
		w.submit(t, c, "0 bg1-sl1-n1", "1 bg1-sl2-n1")
		w.submit(t, c, "0 bg1-sl2-n1")
		<-time.After(demotion)
		w.takeSent()
		w.submit(t, c, "0 bg1-sl1-n1", "1 bg1-sl2-n1")
	})
}

func TestLoneSuperleafIsAskedNodeByNode(t *testing.T) {
	inWorld(t, "1x1x3", func(t *testing.T, w *world) {
		w.orderers[0].drops, w.orderers[1].down = true, true
		w.submit(t, w.connect(t, ""), "0 bg1-sl1-n1", "1 bg1-sl1-n3")
	})
}

func TestNoLieOfOneSuperleafIsBelieved(t *testing.T) {
	offering := func(offered *clientpb.CommitProof) func() (*clientpb.CommitProof, error) {
		return func() (*clientpb.CommitProof, error) { return offered, nil }
	}
	for name, lie := range map[string]func(*fake){
		"a refusal":       func(f *fake) { f.refusal = common.Status_FORBIDDEN },
		"unavailable":     func(f *fake) { f.refusal = common.Status_SERVICE_UNAVAILABLE },
		"no proof":        func(f *fake) { f.status = offering(nil) },
		"another's proof": func(f *fake) { f.status = offering(prove(f.Add(f.Transactions(1)...), 0)) },
		"no right to read": func(f *fake) {
			f.status = func() (*clientpb.CommitProof, error) { return nil, status.Error(codes.PermissionDenied, "") }
		},
		"a config that never comes": func(f *fake) {
			f.LastConfig = 1
			f.status, f.config = offering(prove(f.Cut(f.Transactions(1)...), 0)), f.Encoded(0)
			f.LastConfig = 0
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, "1x4x1", func(t *testing.T, w *world) {
				w.orderers[0].drops = true
				lie(w.orderers[0])
				w.submit(t, w.connect(t, ""), "0 bg1-sl1-n1", "0 bg1-sl2-n1")
			})
		})
	}
}

func TestProofThatOneSuperleafSignedIsNoCommit(t *testing.T) {
	inWorld(t, "1x4x1", func(t *testing.T, w *world) {
		c := w.connect(t, "")
		envelope := must(c.NewEnvelope(nil))
		w.Signers = w.Signers[:1]
		_, err := c.Submit(bounded(t), envelope)
		wantKind(t, err, context.DeadlineExceeded, "orderer bg1-sl1-n1: the proof does not hold: block 1 does not meet policy")
	})
}

func TestRefusalTakesFPlusOneSuperleaves(t *testing.T) {
	inWorld(t, "2x4x1", func(t *testing.T, w *world) {
		c := w.connect(t, "")
		earlier := w.submit(t, c, "0 bg1-sl1-n1")
		for refusal, kind := range map[common.Status]error{common.Status_FORBIDDEN: ErrForbidden, common.Status_BAD_REQUEST: ErrRefused} {
			for _, f := range w.orderers {
				f.refusal = refusal
			}
			_, err := c.Submit(bounded(t), must(c.NewEnvelope(nil)))
			wantKind(t, err, kind, "orderer bg1-sl2-n1: "+refusal.String()+`: no\x1b[2J`)
			if sent := w.takeSent(); len(sent) != 2 {
				t.Fatalf("sent %q", sent)
			}
		}
		if again := must(c.Submit(bounded(t), earlier.Envelope)); again.BlockNumber != earlier.BlockNumber {
			t.Fatalf("a resend that would now be refused gave %+v", again)
		}
		_, err := c.Proof(bounded(t), strings.Repeat("ab", 32))
		wantKind(t, err, ErrUnknownTransaction, "orderer bg1-sl2-n1: not here")
		_, err = c.Proof(bounded(t), "ab")
		wantKind(t, err, ErrRefused, "give the 64 hex digits")
	})
}

func TestUnprovableEnvelopeIsNeverSent(t *testing.T) {
	inWorld(t, "1x1x1", func(t *testing.T, w *world) {
		c := w.connect(t, "")
		nonceless := fabrictest.NewDraft(w.Client.Signer, common.HeaderType_MESSAGE, w.Channel, nil)
		nonceless.Spoil = func(payload *common.Payload) { payload.Header.SignatureHeader = nil }
		for reason, envelope := range map[string]*common.Envelope{
			"not a marshalled Envelope": nil,
			"has no nonce":              nonceless.Sign(t),
			`of channel "other"`:        fabrictest.Transaction(t, w.Client.Signer, "other", nil),
			"a config update":           fabrictest.NewDraft(w.Client.Signer, common.HeaderType_CONFIG_UPDATE, w.Channel, nil).Sign(t),
		} {
			_, err := c.Submit(bounded(t), envelope)
			wantKind(t, err, ErrRefused, reason)
		}
		if sent := w.takeSent(); len(sent) > 0 {
			t.Fatalf("sent %q", sent)
		}
	})
}

// resigned returns an envelope with the same nonce and creator, a new signature, and more data.
func resigned(c *chaintest.Chain, envelope *common.Envelope, more string) *common.Envelope {
	var payload common.Payload
	must(0, proto.Unmarshal(envelope.Payload, &payload))
	payload.Data = append(payload.Data, more...)
	return &common.Envelope{Payload: msptest.Marshal(&payload), Signature: c.Sign(c.Client, msptest.Marshal(&payload))}
}

func TestEquivocationIsToldFromAResend(t *testing.T) {
	inWorld(t, "1x4x1", func(t *testing.T, w *world) {
		c := w.connect(t, "")
		first := w.submit(t, c, "0 bg1-sl1-n1")
		resend, second := resigned(w.Chain, first.Envelope, ""), resigned(w.Chain, first.Envelope, "!")
		must(c.Submit(bounded(t), resend))
		_, err := c.Submit(bounded(t), second)
		wantKind(t, err, ErrEquivocation, "in block 1")

		against := func(second *common.Envelope) *clientpb.Equivocation {
			return &clientpb.Equivocation{First: msptest.Marshal(first.Envelope), Second: msptest.Marshal(second)}
		}
		for reason, slander := range map[string]*common.Envelope{
			"the same payload":          resend,
			"do not share a creator":    must(c.NewEnvelope(nil)),
			"not signed by its creator": {Payload: second.Payload, Signature: resend.Signature},
		} {
			_, err := c.verifier.verifyEquivocation(against(slander))
			msptest.WantError(t, err, reason)
		}
		w.orderers[0].evidence = []*clientpb.Equivocation{against(resend)}
		w.orderers[1].evidence = []*clientpb.Equivocation{against(second), against(resigned(w.Chain, second, "!"))}
		if all := must(c.Equivocations(bounded(t))); len(all) != 2 || all[0].TxID != first.TxID || !proto.Equal(all[0].Second, second) || proto.Equal(all[1].Second, second) {
			t.Fatalf("the evidence is %+v", all)
		}
	})
}

func TestClientFollowsTheTopology(t *testing.T) {
	inWorld(t, "2x4x1", func(t *testing.T, w *world) {
		c := w.connect(t, "")
		w.Reconfigure(fabrictest.SetBatchTimeout("2s"))
		w.RemoveFirstGroup()
		commit := w.submit(t, c, "0 bg1-sl1-n1")
		must(trusting(w.Chain, 0).VerifyProof(commit.Proof()))
		w.submit(t, c, "0 bg2-sl1-n1")
	})
}

func TestBarrierIsBentByNoFSuperleaves(t *testing.T) {
	for name, fault := range map[string]func(*fake){
		"too low": func(f *fake) { f.height = 1 }, "too high": func(f *fake) { f.height = math.MaxUint64 }, "silent": func(f *fake) { f.drops = true },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, "1x4x1", func(t *testing.T, w *world) {
				for i, f := range w.orderers {
					f.height = uint64(10 + i)
				}
				fault(w.orderers[0])
				if height := must(w.connect(t, "").Barrier(bounded(t))); height < 11 || height > 13 {
					t.Fatalf("the height is %d, and the honest say 11 to 13", height)
				}
			})
		})
	}
}

func TestCallsEndWithTheirContextOrTheClient(t *testing.T) {
	inWorld(t, "1x4x1", func(t *testing.T, w *world) {
		for _, f := range w.orderers {
			f.down = true
		}
		c := w.connect(t, "")
		_, err := c.Submit(bounded(t), must(c.NewEnvelope(nil)))
		wantKind(t, err, context.DeadlineExceeded, "connection refused")

		ended := make(chan error)
		go func() {
			_, err := c.AwaitProof(t.Context(), strings.Repeat("ab", 32))
			ended <- err
		}()
		synctest.Wait()
		c.Close()
		wantKind(t, <-ended, errClosed, "closed")
		_, err = c.Barrier(t.Context())
		wantKind(t, err, errClosed, "closed")
	})
}

func TestNodeIsFoundAmongItsOrganisationsEndpoints(t *testing.T) {
	members := chaintest.New(t, "1x2x2").Topology
	node := members.Nodes()[1]
	node.Address = "b:9050"
	for endpoints, want := range map[string]string{"": "b:9050", "b:7050 b:9050": "b:9050", "b:7050 a:7050": "b:7050", "x:1 y:1": "y:1", "front:443": "front:443"} {
		if got := clientAddress(node, members, strings.Fields(endpoints)); got != want {
			t.Errorf("among %q: got %s, want %s", endpoints, got, want)
		}
	}
	members.Superleaves()[1].MSPID = node.Superleaf.MSPID
	if got := clientAddress(node, members, []string{"front:443"}); got != node.Address {
		t.Errorf("%s may be another superleaf's endpoint", got)
	}
}

func TestServersDependenciesStayOut(t *testing.T) {
	const own = "github.com/rcanopus/rcanopus/"
	allowed := []string{
		own + "client", own + "chain", own + "msp", own + "consensus/topology",
		own + "internal/blockmeta", own + "internal/envelope", own + "internal/merkle", own + "internal/proof", own + "internal/textfile", own + "internal/yamlfile",
		own + "internal/configname", own + "internal/fabricwire", own + "internal/msprules", own + "internal/pki",
		"github.com/hyperledger/fabric-protos-go-apiv2/", "google.golang.org/", "golang.org/x/", "go.yaml.in/yaml/v3",
		// Two leaves of Fabric's library: low-S signatures, and the interfaces of metrics.
		"github.com/hyperledger/fabric-lib-go/bccsp/utils$", "github.com/hyperledger/fabric-lib-go/common/metrics$",
	}
	packages := strings.Fields(string(must(exec.Command("go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}${{end}}", ".").Output())))
	for _, path := range packages {
		if !slices.ContainsFunc(allowed, func(prefix string) bool { return strings.HasPrefix(path, prefix) }) {
			t.Errorf("the client pulls in %s", strings.TrimSuffix(path, "$"))
		}
	}
	if !slices.Contains(packages, "google.golang.org/grpc$") {
		t.Fatalf("go list names only %q", packages)
	}
}
