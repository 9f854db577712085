package sim

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/node"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const (
	ledgerDir    = "ledger"
	consensusDir = "consensus"
)

// process is one orderer with its disk. Twins are two processes of one node.
type process struct {
	*topology.Node
	cluster *cluster
	name    string
	signer  notarised
	// byzantine takes the process out of every promise.
	byzantine atomic.Bool
	// durable is the height that its ledger has promised to keep.
	durable atomic.Uint64
	// life is nil while it is halted.
	life *life

	mu       sync.Mutex
	disk     *memfs.FS
	diskRule diskRule
	link     *fusedLink
	// logged is all that it ever wrote to its superleaf's log, of which synced bytes may survive a crash.
	logged []byte
	synced int
}

// life is one run of a process.
type life struct {
	ledger *ledger.Ledger
	chain  *node.Chain
	// powerless stops all of its messages and disk writes at one instant.
	powerless atomic.Bool
	client    *client
	ctx       context.Context
	cancel    context.CancelFunc
	follower  sync.WaitGroup
	// healthySince is zero while the process reports trouble.
	healthySince time.Time
}

func (c *cluster) addProcess(name string, member *topology.Node, signer notarised) *process {
	p := &process{Node: member, cluster: c, name: name, signer: signer, disk: memfs.New()}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all, c.endpoints[name] = append(c.all, p), p
	return p
}

func (p *process) String() string      { return p.name }
func (p *process) up() bool            { return p.life != nil && !p.life.powerless.Load() }
func (p *process) status() node.Status { return p.life.chain.Status() }
func (p *process) height() uint64      { return p.durable.Load() }

func (p *process) currentDisk() *memfs.FS {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.disk
}

// start does nothing to a process that is up.
func (p *process) start() {
	if p.up() {
		return
	}
	p.halt()
	p.mendDisk()
	c, l := p.cluster, &life{}
	c.logf("%s starts", p)
	disk, logger := &watchedDisk{FS: p.currentDisk(), process: p, life: l}, c.trace.logger(p.name)
	options := ledger.Options{Logger: logger, ParseConfig: c.parseConfig}
	var err error
	if l.ledger, err = ledger.Open(disk, ledgerDir, options); errors.Is(err, fs.ErrNotExist) {
		if l.ledger, err = ledger.Create(disk, ledgerDir, c.Genesis, options); err == nil {
			err = p.onboard(l.ledger)
			p.durable.Store(l.ledger.Height())
		}
	}
	if err != nil {
		c.fail("durability", "%s cannot open its ledger: %v", p, err)
	}
	if promised := p.durable.Swap(l.ledger.Height()); promised > p.height() {
		_ = l.ledger.Close()
		c.fail("durability", "%s had %d blocks and came back with %d", p, promised, p.height())
	}
	l.chain, err = node.NewChain(node.Config{
		Ledger: checkedLedger{l.ledger, p, l}, Signer: p.signer, Network: fusedNetwork{c.net.Endpoint(p.name), p, l},
		FS: disk, Dir: consensusDir, Logger: logger, Verify: c.notary.verify,
	})
	if err != nil {
		_ = l.ledger.Close()
		c.fail("durability", "%s cannot start: %v", p, err)
	}
	l.chain.Start()
	l.ctx, l.cancel = context.WithCancel(c.ctx)
	l.client = c.newClient(l.ctx, l)
	if c.founders != c.Topology {
		l.follower.Go(func() { p.follow(l) })
	}
	p.life = l
}

// halt ends the process's goroutines. It is a clean stop, unless the power was cut first.
func (p *process) halt() {
	if l := p.life; l != nil {
		l.cancel()
		l.chain.Halt()
		l.follower.Wait()
		_ = l.ledger.Close() // the disk may be full, failing or without power
		p.life = nil
	}
}

// cutPower may be called from any goroutine. Unsynced writes are lost, kept or torn.
func (p *process) cutPower(l *life, when string) {
	if l == nil || l.powerless.Swap(true) {
		return
	}
	c := p.cluster
	c.logf("%s crashes%s", p, when)
	c.mu.Lock()
	rng := rand.New(rand.NewPCG(c.rng.Uint64(), 0))
	c.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.disk, p.diskRule, p.synced = p.disk.Crash(rng), diskRule{}, len(p.logged)
}

// processes is a set of processes that a fault hits at one instant.
type processes []*process

func (ps processes) where(holds func(*process) bool) processes {
	return slices.DeleteFunc(slices.Clone(ps), func(p *process) bool { return !holds(p) })
}

func (ps processes) has(p *process) bool { return slices.Contains(ps, p) }

func (ps processes) without(others ...*process) processes {
	return ps.where(func(p *process) bool { return !slices.Contains(others, p) })
}

// seated counts the superleaves of which the processes are a majority.
func (ps processes) seated(superleaves []*topology.Superleaf) (seats int) {
	for _, superleaf := range superleaves {
		if present := ps.where(func(p *process) bool { return p.Superleaf.ID == superleaf.ID }); 2*len(present) > len(superleaf.Nodes) {
			seats++
		}
	}
	return seats
}

func (ps processes) haveQuorum(superleaves []*topology.Superleaf) bool {
	return ps.seated(superleaves) >= quorumOf(len(superleaves))
}

func (ps processes) start() {
	for _, p := range ps {
		p.start()
	}
}

func (ps processes) stop() {
	for _, p := range ps {
		p.cluster.logf("%s stops", p)
		p.halt()
	}
}

func (ps processes) crash() {
	for _, p := range ps {
		p.cutPower(p.life, "")
	}
	for _, p := range ps {
		p.halt()
	}
}

// wipe crashes the processes and gives them empty disks.
func (ps processes) wipe() {
	ps.crash()
	for _, p := range ps {
		p.cluster.logf("%s loses its disk", p)
		p.replaceDisk(memfs.New(), 0)
	}
}

func (p *process) replaceDisk(disk *memfs.FS, height uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.disk = disk
	p.durable.Store(height)
}

// fusedNetwork silences a life when its power is cut, and shows the rig its link.
type fusedNetwork struct {
	transport.Network
	process *process
	life    *life
}

func (n fusedNetwork) Attach(channelID string, self topology.NodeID, peers []transport.Peer, handle transport.Handler) transport.Link {
	link := &fusedLink{n.Network.Attach(channelID, self, peers, handle), n.life}
	n.process.mu.Lock()
	defer n.process.mu.Unlock()
	n.process.link = link
	return link
}

type fusedLink struct {
	transport.Link
	life *life
}

func (l *fusedLink) Send(to topology.NodeID, class transport.Class, parts ...[]byte) bool {
	return !l.life.powerless.Load() && l.Link.Send(to, class, parts...)
}

// send speaks as the process, behind its chain's back.
func (p *process) send(to topology.NodeID, class transport.Class, frame []byte) bool {
	p.mu.Lock()
	link := p.link
	p.mu.Unlock()
	return link != nil && link.Send(to, class, frame)
}
