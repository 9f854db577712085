package channels

import (
	"crypto/tls"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-lib-go/healthz"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// alternating lists the node in configs with an odd sequence, and wants the first member ready for any update.
type alternating struct {
	solo.Consenter
	members func(*channelconfig.Config) ([]chain.Member, error)
}

func (*alternating) IsMember(config *channelconfig.Config) bool { return config.Sequence()%2 == 1 }

func (a *alternating) CheckUpdate(_, next *channelconfig.Config, ready func(chain.Member) bool) error {
	members, err := a.members(next)
	if err == nil && !ready(members[0]) {
		err = errors.New("no quorum")
	}
	return err
}

// openBeside opens the registry of a node that is none of a network's sources.
func openBeside(t *testing.T, n *sourcetest.Network, disk vfs.FS) *Registry {
	t.Helper()
	self, err := n.OrdererOrgs[0].Enrol("joiner", n.Nodes[0].Role)
	fabrictest.Must(t, err)
	store, err := OpenStore(disk, "/data")
	fabrictest.Must(t, err)
	dialer := sourcetest.Dialer(self)
	r, err := Open(Options{
		Store: store, Consenter: &alternating{members: dialer.Members}, Signer: self.Signer, Dialer: dialer,
		Metrics: &disabled.Provider{}, Health: healthz.NewHealthHandler(),
	})
	fabrictest.Must(t, err)
	t.Cleanup(func() { r.Close() })
	return r
}

func awaitState(t *testing.T, r *Registry, status Status, relation Relation, height int) *Channel {
	t.Helper()
	fabrictest.Await(t, func() error {
		channel := r.Get("demo")
		if channel.Status == Failed {
			t.Fatal(channel.Fault())
		}
		var blocks uint64
		if stored := channel.Stored(); stored != nil {
			blocks = stored.Height()
		}
		if channel.Status != status || channel.Relation() != relation || blocks != uint64(height) {
			return fmt.Errorf("the node is %s, %s, at height %d; want %s, %s, %d (%w)", channel.Status, channel.Relation(), blocks, status, relation, height, channel.Fault())
		}
		return nil
	})
	return r.Get("demo")
}

// extend adds a block of transactions, and then a config block.
func extend(c *chaintest.Chain) *common.Block {
	c.Add(c.Transactions(1)...)
	return c.Reconfigure(fabrictest.SetBatchTimeout(fmt.Sprintf("%dms", len(c.Blocks))))
}

func TestFollowerAppendsOnlyWhileTheNodeIsNotListed(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	joinBlock := extend(n.Chain)
	r := openBeside(t, n, memfs.New())
	fabrictest.Must(t, join(r, joinBlock))
	channel := awaitState(t, r, Onboarding, Consenter, 0)
	msptest.WantError(t, channel.HealthCheck(t.Context()), "onboarding")
	if consenter := r.options.Consenter.(*alternating); consenter.Chain("demo") != nil || channel.Ledger != nil || !errors.Is(join(r, joinBlock), ErrExists) {
		t.Fatal("a channel that is onboarding must exist, and not be served or handed to the consenter")
	}

	extend(n.Chain)
	extend(n.Chain)
	n.Add(n.Transactions(1)...)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	channel = awaitState(t, r, Active, Consenter, 3)
	fabrictest.Must(t, channel.Ledger.Append(n.Blocks[3:5]...)) // as the consenter would, up to its removal
	awaitState(t, r, Active, Consenter, 7)
	fabrictest.Must(t, channel.Ledger.Append(n.Blocks[7], n.Reconfigure(fabrictest.SetBatchTimeout("9s"))))
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	awaitState(t, r, Active, Follower, 9)
	fabrictest.Await(t, func() error { return channel.HealthCheck(t.Context()) })
}

func TestUpdateProbesOnlyOnceItCouldBeOrdered(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	joinBlock := extend(n.Chain)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	r := openBeside(t, n, memfs.New())
	fabrictest.Must(t, join(r, joinBlock))
	channel := awaitState(t, r, Active, Consenter, 3)
	r.options.Dialer.Timeout = time.Hour
	update := func(approver chain.Signer) error {
		delta := fabrictest.ComputeUpdate(t, "demo", n.Current.Proto(), fabrictest.SetBatchTimeout("9s"))
		envelope, err := message.ParseEnvelope(msptest.Marshal(fabrictest.UpdateDraft(t, delta, approver).Sign(t)))
		fabrictest.Must(t, err)
		return r.Update(t.Context(), channel, &envelope)
	}
	n.Play(sourcetest.Script{})
	r.options.Dialer.Certificate = func() *tls.Certificate {
		t.Error("an update that cannot be ordered made the node dial")
		return &tls.Certificate{}
	}
	msptest.WantError(t, update(n.Admin.Signer), "Admins")
	channel.Chain.(*solo.Chain).SetFault(errors.New("no leader"))
	msptest.WantError(t, update(n.OrdererAdmins[0].Signer), "cannot order now: no leader")
	channel.Chain.(*solo.Chain).SetFault(nil)
	r.options.Dialer.Certificate = func() *tls.Certificate { return &tls.Certificate{} }
	refusal := update(n.OrdererAdmins[0].Signer)
	if msptest.WantError(t, refusal, `no quorum ("bg1-sl1-n1": it answers NOT_FOUND`); errors.Is(refusal, chain.ErrUnavailable) {
		t.Fatal("the refusal should be a bad request")
	}
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	fabrictest.Must(t, update(n.OrdererAdmins[0].Signer))
}

// The run that is cut starts on a false ledger, so that discarding one is among its steps.
func TestOnboardingAndRemovalSurviveACrashAtAnyStep(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	joinBlock := extend(n.Chain)
	forged := chaintest.New(t, "1x1x1")
	extend(forged)
	for _, finish := range []bool{true, false} {
		for step := 1; ; step++ {
			n.Play(sourcetest.Script{Blocks: forged.Blocks, Withheld: 2})
			disk := &fuse{FS: memfs.New()}
			r := openBeside(t, n, disk)
			disk.stepsLeft.Store(int32(step))
			reach := func(status Status, height uint64) bool {
				fabrictest.Await(t, func() error {
					if channel := r.Get("demo"); disk.after.Load() == nil && (channel.Status != status || channel.Stored() == nil || channel.Stored().Height() != height) {
						return channel.Fault()
					}
					return nil
				})
				return disk.after.Load() == nil
			}
			joined := join(r, joinBlock) == nil
			going := joined && reach(Onboarding, 1)
			if going && finish {
				n.Play(sourcetest.Script{Blocks: n.Blocks})
				going = reach(Active, 3)
			}
			removed := going && r.Remove("demo") == nil
			r.Halt()
			finished := disk.after.Load() == nil
			if finished {
				disk.after.Store(disk.Crash(nil))
			}

			n.Play(sourcetest.Script{Blocks: n.Blocks})
			r = openBeside(t, n, disk.after.Load())
			switch gone := r.Get("demo") == nil; {
			case gone && joined && !going, !gone && removed:
				t.Fatalf("after a crash at step %d (joined: %t, removed: %t), the channel is gone: %t", step, joined, removed, gone)
			case gone:
				fabrictest.Must(t, join(r, joinBlock))
			}
			head, err := awaitState(t, r, Active, Consenter, 3).Ledger.Block(2)
			if fabrictest.Must(t, errors.Join(err, r.Close())); !proto.Equal(head, joinBlock) {
				t.Fatalf("after a crash at step %d, the ledger does not end with the join block", step)
			}
			if finished {
				if !removed || step < 10 {
					t.Fatalf("joined and removed: %t, in %d steps", removed, step)
				}
				break
			}
		}
	}
}
