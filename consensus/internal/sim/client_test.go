package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcanopus/rcanopus/chain"
)

// clientQueue is more than any test has waiting at one node.
const clientQueue = 1024

var errDown = errors.New("the process is down")

// transaction is one envelope, however often it is sent. The cluster's lock guards it.
type transaction struct {
	serial   int
	envelope []byte
	sends    int
	made     int64
	// owed is set once an honest node has acknowledged it.
	owed bool
	// copied is set once a Byzantine superleaf has put it into a block of its own.
	copied bool
	// place is nil until it is in a block.
	place *chain.Location
}

func (tx *transaction) String() string { return fmt.Sprintf("tx%d", tx.serial) }

// submission is one sending of a transaction to one process.
type submission struct {
	*transaction
	via    *process
	config bool
	// stream names its stream, if that is not the process's one.
	stream chain.Key
	// builtOn is the sequence of the config that a config transaction follows.
	builtOn uint64
	// admitted is set once Order has returned a receipt.
	admitted, answered bool
	err                error
}

func (s *submission) acknowledged() bool { return s.answered && s.err == nil }

// workload is all that clients have sent.
type workload struct {
	transactions []*transaction
	byKey        map[chain.Key]*transaction
	clients      []*client
	uncommitted  []acknowledgement
}

func newWorkload() workload { return workload{byKey: map[chain.Key]*transaction{}} }

// client is one Broadcast stream into one life of a process. Like the front
// end, it admits in order and waits for the receipts side by side.
type client struct {
	queue  chan *submission
	stream []*submission
	first  chain.Key
}

func (c *cluster) newClient(ctx context.Context, l *life) *client {
	cl := &client{queue: make(chan *submission, clientQueue)}
	c.clients = append(c.clients, cl)
	c.background.Go(func() {
		for {
			select {
			case s := <-cl.queue:
				cl.first = cmp.Or(cl.first, chain.KeyOf(s.envelope))
				c.admit(ctx, l, s, cmp.Or(s.stream, cl.first))
			case <-ctx.Done():
				for len(cl.queue) > 0 {
					c.answer(<-cl.queue, errDown)
				}
				return
			}
		}
	})
	return cl
}

func (c *cluster) admit(ctx context.Context, l *life, s *submission, stream chain.Key) {
	order, sequence := l.chain.Order, l.ledger.Config().Sequence()
	if s.config {
		order, sequence = l.chain.Configure, s.builtOn
	}
	receipt, err := order(ctx, chain.Transaction{Envelope: s.envelope, ConfigSequence: sequence, Stream: stream})
	if err != nil {
		c.answer(s, err)
		return
	}
	c.mu.Lock()
	s.admitted = true
	c.mu.Unlock()
	c.background.Go(func() {
		err := receipt.Wait(ctx)
		if l.powerless.Load() {
			err = errDown
		}
		c.answer(s, err)
	})
}

func (c *cluster) answer(s *submission, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.answered, s.err = true, err
	s.owed = s.owed || err == nil && !s.via.byzantine.Load()
	if err != nil {
		c.logf("%s refuses %s: %v", s.via, s.transaction, err)
	} else {
		c.uncommitted = append(c.uncommitted, acknowledgement{s, time.Now()})
		c.logf("%s acknowledges %s", s.via, s.transaction)
	}
}

func (c *cluster) newTransaction(envelope []byte) *transaction {
	c.mu.Lock()
	defer c.mu.Unlock()
	tx := &transaction{serial: len(c.transactions), envelope: envelope, made: c.tickLocked()}
	c.transactions, c.byKey[chain.KeyOf(envelope)] = append(c.transactions, tx), tx
	return tx
}

func (c *cluster) smallTransaction() *transaction {
	return c.newTransaction(c.pooledEnvelope(len(c.transactions)))
}

// enqueue does not wait.
func (c *cluster) enqueue(s *submission) *submission {
	c.logf("%s goes to %s", s.transaction, s.via)
	if !s.via.up() {
		c.answer(s, errDown)
		return s
	}
	cl := s.via.life.client
	c.mu.Lock()
	s.sends++
	cl.stream = append(cl.stream, s)
	c.mu.Unlock()
	cl.queue <- s
	return s
}

func (c *cluster) resend(tx *transaction, via *process) *submission {
	return c.enqueue(&submission{transaction: tx, via: via})
}

// submit sends a new transaction to each of the processes.
func (c *cluster) submit(via ...*process) (sent submissions) {
	for _, p := range via {
		sent = append(sent, c.resend(c.smallTransaction(), p))
	}
	return sent
}

// load submits to the processes in turn, with a pause after each transaction.
func (c *cluster) load(via processes, count int, pause time.Duration) (sent submissions) {
	for i := range count {
		sent = append(sent, c.submit(via[i%len(via)])...)
		c.run(pause)
	}
	return sent
}

type submissions []*submission

func (c *cluster) count(sent submissions, holds func(*submission) bool) (n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range sent {
		if holds(s) {
			n++
		}
	}
	return n
}

func (c *cluster) awaitAnswers(sent submissions) {
	c.await(fmt.Sprintf("%v are answered", sent), func() bool {
		return c.count(sent, func(s *submission) bool { return s.answered }) == len(sent)
	})
}

// awaitAcknowledged fails the test if one is refused.
func (c *cluster) awaitAcknowledged(sent submissions) {
	c.awaitAnswers(sent)
	for _, s := range sent {
		c.require(s.err == nil, "%s refused %s: %v", s.via, s.transaction, s.err)
	}
}

// awaitCommitted waits until the processes all have the transactions in their ledgers.
func (c *cluster) awaitCommitted(on processes, sent submissions) {
	c.awaitAll(on, fmt.Sprintf("%v are committed", sent), func(p *process) bool { return c.committedOn(p, sent) == len(sent) })
}

func (c *cluster) committedOn(p *process, sent submissions) int {
	return c.count(sent, func(s *submission) bool { return s.place != nil && s.place.Block < p.height() })
}

// commit has each of the processes order a transaction, and waits until they
// all have them all. Like a real client, it sends again what was refused.
func (c *cluster) commit(ps processes) {
	sent := c.submit(ps...)
	for deadline := time.Now().Add(patience); ; c.run(500 * time.Millisecond) {
		c.awaitAnswers(sent)
		refused := slices.IndexFunc(sent, func(s *submission) bool { return s.err != nil })
		if refused < 0 {
			break
		}
		if time.Now().After(deadline) {
			c.fail("progress", "%s has refused transactions for %v: %v", sent[refused].via, patience, sent[refused].err)
		}
		for i, s := range sent {
			if s.err != nil {
				sent[i] = c.resend(s.transaction, s.via)
			}
		}
	}
	c.awaitCommitted(ps, sent)
}

// commitUntil keeps cycles running until a condition holds.
func (c *cluster) commitUntil(ps processes, what string, holds func() bool) {
	for deadline := time.Now().Add(patience); !holds(); c.run(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.fail("progress", "cycles ran for %v, and still not: %s", patience, what)
		}
		c.commit(ps)
	}
}
