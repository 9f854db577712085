package seat

import (
	"bytes"
	"context"
	"fmt"
	"testing"

	"github.com/rcanopus/rcanopus/consensus/internal/seat/seatpb"
)

// forgeDecision makes what only a fault in the library, or too many faulty members, could.
func (c *cluster) forgeDecision(value string, signers ...int) *seatpb.Decision {
	d := &seatpb.Decision{Payload: marshal(&seatpb.Certificate{Sequence: 2, Previous: c.in.Digest(c.chain[1]), Value: []byte(value)})}
	for _, id := range signers {
		d.Commits = append(d.Commits, sealBy(id, c.in.commitMessage(0, d.Payload)))
	}
	return d
}

func TestSendsNothingBeforeItIsDurable(t *testing.T) {
	for _, id := range []int{1, 2} {
		running(t, 4, func(c *cluster) {
			c.m(4).stop()
			c.pass(timeout / 2)
			release := make(chan struct{})
			c.m(id).onStore = func(ctx context.Context, commit func()) error {
				select {
				case <-release:
					commit()
				case <-ctx.Done():
				}
				return ctx.Err()
			}
			var prepare, commit, seal bool
			c.setRule(func(from, _ *member, m *seatpb.Message) bool {
				if from.id == id && m.Vote.GetSequence() == 2 {
					prepare, commit, seal = true, commit || m.Vote.Commit != nil, seal || m.Sealed != nil
				}
				return true
			})
			c.want(2)
			// Each store is held for long enough that the others poll.
			for stores := range 4 {
				c.pass(timeout / 4)
				got, want := [...]bool{prepare, commit, seal}, [...]bool{stores >= 1, stores >= 2, stores >= 3}
				if got != want {
					t.Fatalf("after %d stores member %d has sent prepare, commit, seal: %v, want %v", stores, id, got, want)
				}
				if stores < 3 {
					release <- struct{}{}
				}
			}
			c.decide(2)
		})
	}
}

func TestSealsOneValuePerSequence(t *testing.T) {
	for _, restart := range []bool{false, true} {
		running(t, 4, func(c *cluster) {
			c.setRule(isolate(4))
			c.inject(1, 4, &seatpb.Message{Decision: c.forgeDecision("first", 1, 2, 3)})
			c.await("the first decision is sealed", func() bool { return c.m(4).sentSeals[2] != nil })
			first := c.m(4).stored().Decision.Payload
			if restart {
				c.m(4).restart()
			}
			c.inject(1, 4, &seatpb.Message{Decision: c.forgeDecision("second", 1, 2, 3)})
			c.pass(timeout)
			if !bytes.Equal(c.m(4).stored().Decision.Payload, first) {
				t.Fatal("member 4 replaced its seal")
			}

			// Its candidate loses, and it carries on.
			c.setRule(func(_, _ *member, m *seatpb.Message) bool { m.Decision = nil; return true })
			c.decide(2)
			c.expectValue(2, "2 by 1")
			c.m(3).stop()
			c.decide(4)
		})
	}
}

func TestNeedsAQuorumOfSeals(t *testing.T) {
	for n, quorum := range map[int]int{2: 2, 3: 2, 4: 3, 5: 4, 6: 4, 7: 5} {
		t.Run(fmt.Sprint(n), func(t *testing.T) {
			running(t, n, func(c *cluster) {
				release := make(chan struct{})
				for _, m := range c.members[quorum-1:] {
					m.onHold = block
				}
				c.m(quorum).onHold = func(ctx context.Context, _ []byte) error {
					select {
					case <-release:
					case <-ctx.Done():
					}
					return ctx.Err()
				}
				c.want(2)
				c.pass(timeout)
				if !c.m(quorum-1).sealedAt(2) || c.value(2) != "" {
					t.Fatalf("%d of %d members should have sealed, and certified nothing\n%s", quorum-1, n, c)
				}
				close(release)
				c.decide(2)
				short := &seatpb.Certificate{Sequence: 2, Previous: c.chain[2].Previous, Value: c.chain[2].Value, Seals: c.chain[2].Seals[:quorum-1]}
				if c.in.Verify(short) == nil {
					t.Errorf("a certificate with %d seals of %d verifies", quorum-1, n)
				}
			})
		})
	}
}

func TestIgnoresForgedSealsDecisionsAndCertificates(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.setRule(isolate(4))
		for _, signers := range [][]int{{1, 2}, {1, 2, 2}, {1, 2, 5}} {
			c.inject(1, 4, &seatpb.Message{Decision: c.forgeDecision("short", signers...)})
		}
		if c.pass(timeout); c.m(4).sealedAt(2) {
			t.Fatal("member 4 sealed a decision without a quorum")
		}

		decision := c.forgeDecision("real", 1, 2, 3)
		c.inject(1, 4, &seatpb.Message{Decision: decision})
		content, err := c.in.decodePayload(decision.Payload, 2)
		if err != nil {
			t.Fatal(err)
		}
		digest := c.in.Digest(content)
		message := c.in.bind(purposeSeal, digest)
		seal := func(from int, seal *seatpb.Seal) {
			c.inject(from, 4, &seatpb.Message{Sealed: &seatpb.Sealed{Sequence: 2, Digest: digest, Seal: seal}})
			c.pass(timeout / 4)
		}
		seal(1, sealBy(1, message))
		seal(2, sealBy(1, message))
		seal(3, sealBy(3, c.in.bind(purposeCommit, digest)))
		content.Seals = []*seatpb.Seal{sealBy(1, message), sealBy(1, message), sealBy(4, message)}
		c.inject(1, 4, &seatpb.Message{Certificate: content})
		if c.value(2) != "" {
			t.Fatal("member 4 certified with forged seals")
		}
		seal(3, sealBy(3, message))
		c.expectValue(2, "real")
	})
}

func TestOneMemberCannotChangeTheView(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.m(4).stop()
		for range 10 * ticksPerTimeout {
			for to := 1; to <= 3; to++ {
				c.inject(4, to, &seatpb.Message{Standing: &seatpb.Standing{
					Birth: c.m(4).birth, Voting: true, Height: 9, View: 9, Cleared: 9, Wish: 9, Suspects: true, Alarmed: true,
				}})
			}
			c.pass(timeout / ticksPerTimeout)
		}
		c.decide(2)
		c.expectViews(0)
		c.expectAsleep()
	})
}

func TestKeepsQuietAboutSequencesThatItForgot(t *testing.T) {
	running(t, 4, func(c *cluster) {
		c.decide(3)
		c.setRule(isolate(4))
		c.m(4).stop()
		c.m(4).latest = c.chain[1]
		c.m(4).start()
		c.inject(1, 4, &seatpb.Message{Decision: c.forgeDecision("another", 1, 2, 3)})
		if c.pass(timeout); !c.m(4).sealedAt(3) {
			t.Fatalf("member 4 lost its seal\n%s", c)
		}
		c.setRule(nil)
		c.m(3).stop()
		c.decide(5)
	})
}

// Member 1 runs twice with one identity; the twins lead different members.
func TestTwins(t *testing.T) {
	for _, twinsDie := range []bool{false, true} {
		running(t, 4, func(c *cluster) {
			twin := c.twinOf(c.m(1))
			proposals := map[string]bool{}
			c.setRule(func(from, to *member, m *seatpb.Message) bool {
				if m.Vote.GetSequence() == 2 && len(m.Vote.Payload) > 0 {
					proposals[m.Vote.Digest] = true
				}
				if from == twin || to == twin {
					return from.id == 4 || to.id == 4
				}
				if twinsDie && to.id == 3 && from.id == 2 {
					m.Vote = nil // so only member 2 commits
				}
				return min(from.id, to.id) != 1 || max(from.id, to.id) != 4
			})
			c.want(6)
			if twinsDie {
				c.await("member 2 commits", func() bool { return c.m(2).signedAt(2, 0) })
				c.m(1).stop()
				twin.stop()
				c.pass(timeout / 4)
				if c.m(3).signedAt(2, 0) || c.m(4).sentVotes[[2]uint64{2, 0}] == c.m(2).sentVotes[[2]uint64{2, 0}] {
					t.Fatalf("the honest members are not split\n%s", c)
				}
				c.setRule(nil)
			}
			c.decide(6, 2, 3, 4)
			c.expectValue(2, "2 by 1")
			if len(proposals) != 2 {
				t.Errorf("the twins made %d proposals at one sequence, want 2", len(proposals))
			}
		})
	}
}
