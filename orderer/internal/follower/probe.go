package follower

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/tlsca"
)

const (
	maxProbes = 64
	probePoll = 100 * time.Millisecond
	// maxExplained bounds the members whose faults a refusal gives. The log has all.
	maxExplained = 4
)

// CheckUpdate probes the nodes as far as an update needs it, and returns why the update must be refused.
func (d Dialer) CheckUpdate(ctx context.Context, consenter chain.Consenter, ledger chain.Ledger, current, next *channelconfig.Config) error {
	roll := d.RollCall(ctx, ledger, current, next)
	defer roll.Close()
	err := consenter.CheckUpdate(current, next, roll.Ready)
	if err != nil && roll.Faults() != "" {
		err = fmt.Errorf("%w (%s)", err, roll.Faults())
	}
	// A dropped CA explains best why nodes are not ready. A call that was cut short has shown nothing.
	return cmp.Or(d.checkDroppedCAs(ctx, current, next), ctx.Err(), err)
}

// RollCall finds out which members of two configs are ready. It is for one goroutine.
type RollCall struct {
	dialer        Dialer
	ledger        chain.Ledger
	current, next *channelconfig.Config

	ctx     context.Context
	cancel  context.CancelFunc
	probing sync.WaitGroup
	// probes is nil until the first question.
	probes map[probeKey]*probe
	faults []string
}

// probeKey tells apart the two forms of a member whose address or key changes.
type probeKey struct{ address, mspID, keyHash string }

func keyOf(member chain.Member) probeKey {
	return probeKey{member.Address, member.MSPID, KeyHash(member.PublicKey)}
}

type probe struct {
	done     chan struct{}
	fault    error
	reported bool
}

// RollCall calls nobody before Ready does. Close it.
func (d Dialer) RollCall(ctx context.Context, ledger chain.Ledger, current, next *channelconfig.Config) *RollCall {
	r := &RollCall{dialer: d, ledger: ledger, current: current, next: next}
	r.ctx, r.cancel = context.WithCancel(ctx)
	return r
}

// Ready tells whether a member runs the channel with its listed key, and reaches
// within the timeout the height that the ledger had when the roll call began. So
// the lag is bounded in time, however many blocks that is. The first call probes all.
func (r *RollCall) Ready(member chain.Member) bool {
	if r.probes == nil {
		r.begin()
	}
	p := r.probes[keyOf(member)]
	if p == nil {
		return false
	}
	if <-p.done; p.fault != nil && !p.reported {
		p.reported = true
		fault := fmt.Sprintf("%q: %v", member.Name, p.fault)
		logger.Infof("Channel %s: a node is not ready for a config update: %s", r.current.ChannelID(), fault)
		r.faults = append(r.faults, fault)
	}
	return p.fault == nil
}

// Faults says why the first few members that were asked about are not ready.
func (r *RollCall) Faults() string {
	return strings.Join(r.faults[:min(len(r.faults), maxExplained)], "; ")
}

// Close ends the probes that nobody has waited for.
func (r *RollCall) Close() {
	r.cancel()
	r.probing.Wait()
}

func (r *RollCall) begin() {
	r.probes = map[probeKey]*probe{}
	height, own, slots := r.ledger.Height(), r.dialer.KeyHash(), make(chan struct{}, maxProbes)
	// Whoever stays is judged by the TLS CAs that will hold.
	for _, config := range []*channelconfig.Config{r.next, r.current} {
		members, _ := r.dialer.Members(config) // The consenter has accepted both.
		for _, member := range members {
			key := keyOf(member)
			if r.probes[key] != nil {
				continue
			}
			p := &probe{done: make(chan struct{})}
			r.probes[key] = p
			r.probing.Go(func() {
				defer close(p.done)
				if key.keyHash != own {
					slots <- struct{}{}
					p.fault = r.probe(source{member.Address, config.OrdererOrg(member.MSPID)}, key.keyHash, height)
					<-slots
				}
			})
		}
	}
}

func (r *RollCall) probe(to source, keyHash string, height uint64) error {
	if to.org == nil {
		return errors.New("its organisation is not in the config")
	}
	ctx, cancel := context.WithTimeout(r.ctx, r.dialer.Timeout)
	defer cancel()
	dialer := r.dialer
	if tlsca.Dropped(r.current, r.next, to.org.MSPID) {
		dialer.Trust.Roots = nil // The other nodes may not have this node's General.Cluster.RootCAs.
	}
	conn, err := dialer.dial(to, r.current.ChannelID())
	if err != nil {
		return err
	}
	defer conn.Close()
	var lag error
	for {
		switch t, err := conn.tip(ctx); {
		case err != nil && lag != nil:
			return lag
		case err != nil:
			return err
		case t.keyHash == "":
			return errors.New("it does not run the channel; see its /healthz")
		case t.keyHash != keyHash:
			return errors.New("it has another key than the config lists for it; check its General.LocalMSPDir")
		case t.height() >= height:
			return t.checkAgainst(r.ledger)
		default:
			lag = fmt.Errorf("it has %d of %d blocks", t.height(), height)
		}
		if sleep(ctx, probePoll) != nil {
			return lag
		}
	}
}
