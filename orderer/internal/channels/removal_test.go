package channels

import (
	"errors"
	"testing"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// cutOff returns a consenter at height 3 that hears nobody, on a chain whose block 4 removes it.
func cutOff(t *testing.T) (*sourcetest.Network, *Registry, *solo.Chain) {
	n := sourcetest.Start(t, "1x1x1")
	joinBlock := extend(n.Chain)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	r := openBeside(t, n, memfs.New())
	fabrictest.Must(t, join(r, joinBlock))
	running := awaitState(t, r, Active, Consenter, 3).Chain.(*solo.Chain)
	running.SetFault(errors.New("the others are out of reach"))
	extend(n.Chain)
	return n, r, running
}

func TestConsenterThatHearsNobodyFindsItsRemoval(t *testing.T) {
	n, r, running := cutOff(t)
	n.Add(n.Transactions(1)...)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	channel := awaitState(t, r, Active, Follower, 6)
	msptest.WantError(t, running.WaitReady(), "halted")
	fabrictest.Await(t, func() error { return channel.HealthCheck(t.Context()) })

	extend(n.Chain)
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	fabrictest.Must(t, awaitState(t, r, Active, Consenter, 8).HealthCheck(t.Context()))
}

func TestConsenterRunsAgainIfItsRemovalCannotBePulled(t *testing.T) {
	n, r, running := cutOff(t)
	n.Blocks[3].Data = n.Blocks[1].Data
	n.Play(sourcetest.Script{Blocks: n.Blocks})
	fabrictest.Await(t, func() error {
		if now := r.Get("demo").Chain; now == running || now.WaitReady() != nil {
			return errors.New("no new chain runs")
		}
		return nil
	})
	awaitState(t, r, Active, Consenter, 3)
}
