package channels

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/message"
)

// objecting is a chain whose roll calls speak against everything.
type objecting struct{ chain.Chain }

func (objecting) CheckUpdate(context.Context, *channelconfig.Config, *channelconfig.Config) error {
	return errors.New("a member is behind")
}

func (objecting) AwaitRelease(context.Context) error { return errors.New("it is still needed") }

func TestRegistryHeedsTheRollCall(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	joinBlock := extend(n.Chain)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	r := openBeside(t, n, memfs.New())
	fabrictest.Must(t, join(r, joinBlock))
	plain := awaitState(t, r, Active, Consenter, 3)
	fabrictest.Must(t, r.CheckRemoval(t.Context(), "demo"))

	channel := r.publish(&Channel{Name: plain.Name, Status: Active, Ledger: plain.Ledger, Chain: objecting{plain.Chain}, life: plain.life})
	r.options.Dialer.Timeout = time.Hour
	delta := fabrictest.ComputeUpdate(t, "demo", n.Current.Proto(), fabrictest.SetBatchTimeout("9s"))
	envelope, err := message.ParseEnvelope(msptest.Marshal(fabrictest.UpdateDraft(t, delta, n.OrdererAdmins[0].Signer).Sign(t)))
	fabrictest.Must(t, err)
	msptest.WantError(t, r.Update(t.Context(), channel, &envelope), "a member is behind")
	msptest.WantError(t, r.CheckRemoval(t.Context(), "demo"), "it is still needed")
}
