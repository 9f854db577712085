package sim

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/rcanopus/rcanopus/consensus/internal/simnet"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
)

// kind is the field of wire.Message that a frame sets.
type kind protowire.Number

var (
	kindRaft        = kindNamed("raft")
	kindSeat        = kindNamed("seat")
	kindStatus      = kindNamed("status")
	kindRecord      = kindNamed("record")
	kindTxBlock     = kindNamed("transaction_block")
	kindBlocks      = kindNamed("blocks")
	kindSignatures  = kindNamed("signatures")
	kindForward     = kindNamed("forward")
	kindChecked     = kindNamed("checked")
	kindAttestation = kindNamed("attestation")
)

func kindNamed(field protoreflect.Name) kind {
	return kind((&wire.Message{}).ProtoReflect().Descriptor().Fields().ByName(field).Number())
}

// kindOf peeks, because decoding every frame would cost more than the run.
func kindOf(frame []byte) kind {
	if len(frame) == 0 {
		return 0
	}
	head, _, _ := wire.CutPart(frame[1:])
	number, _, _ := protowire.ConsumeTag(head)
	return kind(number)
}

// packet is a message on its way, and what is to become of it.
type packet struct {
	from, to *process
	kind     kind
	sent     simnet.Packet
	simnet.Verdict
}

// open decodes the frame as it was sent. The head is empty if it is malformed.
func (p *packet) open() (head *wire.Message, tail []byte) {
	head = &wire.Message{}
	tail, err := wire.Open(p.sent.Data, head)
	if err != nil {
		return &wire.Message{}, nil
	}
	return head, tail
}

// replaced is the packet that a filter has put in this one's place.
func (p *packet) replaced() *packet {
	return &packet{from: p.from, to: p.to, kind: kindOf(p.Replace), sent: simnet.Packet{Data: p.Replace}}
}

func (p *packet) crossesGroups() bool { return p.from.Superleaf.Group != p.to.Superleaf.Group }

// filter is one fault of the network, or one way in which a Byzantine process treats messages.
type filter struct {
	cluster *cluster
	name    string
	// apply runs under the cluster's lock, and tells whether it touched the packet.
	apply     func(*packet) bool
	byzantine bool
	touched   int
	// slowed are the processes whose disks it holds up by lag.
	slowed processes
	lag    lag
}

func (c *cluster) rule(sent simnet.Packet) simnet.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &packet{from: c.endpoints[sent.FromEndpoint], to: c.endpoints[sent.ToEndpoint], kind: kindOf(sent.Data), sent: sent}
	c.checkPacketLocked(p)
	for _, f := range c.filters {
		if !p.Drop && f.apply(p) {
			f.touched++
		}
	}
	if p.Replace != nil {
		c.learnReplacementLocked(p)
	}
	if *debugLog && p.kind != kindRaft {
		head, tail := p.open()
		c.trace.add(p.from.name, fmt.Sprintf("-> %s dropped=%t %v + %d bytes", p.to, p.Drop, head, len(tail)))
	}
	return p.Verdict
}

func (c *cluster) addFilter(name string, apply func(*packet) bool) *filter {
	return c.install(&filter{name: name, apply: apply})
}

func (c *cluster) install(f *filter) *filter {
	c.logf("begins: %s", f.name)
	f.cluster = c
	c.mu.Lock()
	defer c.mu.Unlock()
	c.filters = append(c.filters, f)
	return f
}

func (f *filter) end() {
	c := f.cluster
	c.logf("ends: %s", f.name)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.filters = slices.DeleteFunc(c.filters, func(other *filter) bool { return other == f })
	c.history.minorities = slices.DeleteFunc(c.history.minorities, func(m minority) bool { return m.cut == f })
}

// hits counts the packets that the filter touched, which shows that its fault happened.
func (f *filter) hits() int {
	f.cluster.mu.Lock()
	defer f.cluster.mu.Unlock()
	return f.touched
}

func (f *filter) requireHit() { f.cluster.require(f.hits() > 0, "%q touched no message", f.name) }

func dropping(matches func(*packet) bool) func(*packet) bool {
	return func(p *packet) bool {
		p.Drop = matches(p)
		return p.Drop
	}
}

func (c *cluster) drop(name string, matches func(*packet) bool) *filter {
	return c.addFilter(name, dropping(matches))
}

// watch counts packets and leaves them alone.
func (c *cluster) watch(name string, matches func(*packet) bool) *filter {
	return c.addFilter("watching "+name, matches)
}

// partition cuts a side off from the rest, both ways.
func (c *cluster) partition(side processes) *filter {
	cut := c.drop(fmt.Sprintf("partition of %v", side), func(p *packet) bool { return side.has(p.from) != side.has(p.to) })
	c.watchMinority(cut, side)
	c.watchMinority(cut, c.all.without(side...))
	return cut
}

// cutLink drops what two sides say to each other. Both still reach the rest.
func (c *cluster) cutLink(one, other processes) *filter {
	return c.drop(fmt.Sprintf("no link between %v and %v", one, other), func(p *packet) bool {
		return one.has(p.from) && other.has(p.to) || other.has(p.from) && one.has(p.to)
	})
}

// mute drops what a side says to the rest.
func (c *cluster) mute(side processes) *filter {
	return c.drop(fmt.Sprintf("nothing leaves %v", side), func(p *packet) bool { return side.has(p.from) && !side.has(p.to) })
}

// deafen drops what the rest says to a side.
func (c *cluster) deafen(side processes) *filter {
	return c.drop(fmt.Sprintf("nothing reaches %v", side), func(p *packet) bool { return !side.has(p.from) && side.has(p.to) })
}

// lose drops a share of the messages to and from some processes.
func (c *cluster) lose(ps processes, share float64) *filter {
	return c.drop(fmt.Sprintf("%.0f%% loss at %v", 100*share, ps), func(p *packet) bool {
		return (ps.has(p.from) || ps.has(p.to)) && c.rng.Float64() < share
	})
}

// jumble delays each message of some processes by its own amount, which reorders them, and repeats a few.
func (c *cluster) jumble(ps processes, most time.Duration) *filter {
	return c.addFilter(fmt.Sprintf("delays of up to %v at %v", most, ps), func(p *packet) bool {
		if !ps.has(p.from) && !ps.has(p.to) {
			return false
		}
		p.Delay += time.Duration(c.rng.Int64N(int64(most))).Round(time.Millisecond)
		p.Duplicate = c.rng.IntN(10) == 0
		return true
	})
}

// lag gives how long whatever a slow process does now has to wait.
type lag func() time.Duration

func steady(delay time.Duration) lag { return func() time.Duration { return delay } }

// stutter stands still for a pause and then runs for a moment, over and over.
func stutter(pause time.Duration) lag {
	const moment = 20 * time.Millisecond
	began := time.Now()
	return func() time.Duration { return max(pause-time.Since(began)%(pause+moment), 0) }
}

// slow holds up the messages to and from some processes, and the syncs of their logs.
func (c *cluster) slow(ps processes, by lag) *filter {
	return c.install(&filter{name: fmt.Sprintf("%v are slow", ps), slowed: ps, lag: by, apply: func(p *packet) bool {
		if !ps.has(p.from) && !ps.has(p.to) {
			return false
		}
		p.Delay += by()
		return true
	}})
}

// lagOf is how long the filters hold up a process's disk.
func (c *cluster) lagOf(p *process) (total time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.filters {
		if f.slowed.has(p) {
			total += f.lag()
		}
	}
	return total
}

// distance delays all messages between groups.
func (c *cluster) distance(delay time.Duration) *filter {
	return c.addFilter(fmt.Sprintf("%v between groups", delay), func(p *packet) bool {
		if p.crossesGroups() {
			p.Delay += delay
		}
		return p.crossesGroups()
	})
}
