package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// probeTimeout ends the measuring of an orderer's distance, which then counts as the greatest.
	probeTimeout = 3 * time.Second
	unmeasured   = time.Duration(math.MaxInt64)
	// demotion is how long an orderer that failed, or was overtaken, is asked last.
	demotion = 30 * time.Second
)

var errClosed = errors.New("the client is closed")

// target is an orderer, as one config has it.
type target struct {
	node *topology.Node
	*endpoint
}

// A superleafRoute and a groupRoute are never empty, and have the nearest first.
type (
	superleafRoute []target
	groupRoute     []superleafRoute
)

func (g groupRoute) faults() int { return topology.Faults(len(g)) }

// routes keeps an endpoint for each orderer of the verifier's newest config.
type routes struct {
	verifier *Verifier
	options  Options
	life     context.Context
	end      context.CancelFunc
	probes   sync.WaitGroup
	// oriented is closed once the nearest orderer is known, or none can be reached.
	oriented chan struct{}
	orient   func()

	mutex   sync.Mutex
	config  *knownConfig
	targets []target
	probing int
}

func newRoutes(verifier *Verifier, options Options) (*routes, error) {
	if options.Dial == nil {
		options.Dial = func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
	}
	r := &routes{verifier: verifier, options: options, oriented: make(chan struct{})}
	r.life, r.end = context.WithCancel(context.Background())
	r.orient = sync.OnceFunc(func() { close(r.oriented) })
	r.mutex.Lock()
	err := r.refresh()
	if err == nil && options.Nearest != "" && !slices.ContainsFunc(r.targets, r.isPreferred) {
		example := r.targets[0]
		err = fmt.Errorf("the config of channel %q lists no orderer %.300q; give the name or address of one that it lists, such as %s or %s",
			verifier.Channel(), options.Nearest, example.node.Name, example.address)
	}
	r.mutex.Unlock()
	if err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *routes) isPreferred(t target) bool {
	return r.options.Nearest == t.node.Name || r.options.Nearest == t.address
}

// refresh follows the verifier. The caller holds the mutex.
func (r *routes) refresh() error {
	config := r.verifier.history().newest()
	if config == r.config {
		return nil
	}
	members, err := config.members()
	if err != nil {
		return fmt.Errorf("config block %d lists no RCanopus orderers; start from a later one: %w", config.number, err)
	}
	var targets []target
	for _, node := range members.Nodes() {
		t, err := r.targetFor(node, members, config)
		if err != nil {
			return err
		}
		targets = append(targets, t)
	}
	for _, old := range r.targets {
		if !slices.ContainsFunc(targets, func(t target) bool { return t.endpoint == old.endpoint }) {
			_ = old.conn.Close() // Calls on it fail, and go elsewhere.
		}
	}
	// Clients spread over the orderers that they cannot tell apart.
	rand.Shuffle(len(targets), func(i, j int) { targets[i], targets[j] = targets[j], targets[i] })
	r.config, r.targets = config, targets
	return nil
}

func (r *routes) targetFor(node *topology.Node, members *topology.Topology, config *knownConfig) (t target, err error) {
	org := config.OrdererOrg(node.Superleaf.MSPID)
	address := clientAddress(node, members, org.Endpoints)
	for _, old := range r.targets {
		if old.node.ID == node.ID && old.serves(address, org) {
			return target{node, old.endpoint}, nil
		}
	}
	t.node = node
	if t.endpoint, err = newEndpoint(address, org, r.options); err != nil {
		return t, fmt.Errorf("orderer %s: %w", node.Name, err)
	}
	if r.isPreferred(t) {
		t.distance = -1
		r.orient()
	} else {
		r.probing++
		r.probes.Go(func() { r.probe(t.endpoint) })
	}
	return t, nil
}

// probe takes the time to connect for an orderer's distance.
func (r *routes) probe(to *endpoint) {
	ctx, cancel := context.WithTimeout(r.life, probeTimeout)
	defer cancel()
	began := time.Now()
	conn, err := r.options.Dial(ctx, to.address)
	distance := time.Since(began)
	if err == nil {
		_ = conn.Close()
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if err == nil {
		to.distance = distance
	}
	if r.probing--; err == nil || r.probing == 0 {
		r.orient()
	}
}

func (r *routes) demote(to *endpoint) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	to.demotedUntil = time.Now().Add(demotion)
}

// nearestFirst ranks groups and superleaves by their best node.
func (r *routes) nearestFirst(ctx context.Context) (groups []groupRoute, err error) {
	select {
	case <-r.oriented:
	case <-ctx.Done():
		return nil, fmt.Errorf("%w; no orderer has accepted a connection", context.Cause(ctx))
	}
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.life.Err() != nil {
		return nil, errClosed
	}
	if err := r.refresh(); err != nil {
		return nil, err
	}
	now, ranked := time.Now(), slices.Clone(r.targets)
	slices.SortStableFunc(ranked, func(a, b target) int {
		return cmp.Or(cmp.Compare(max(a.demotedUntil.Sub(now), 0), max(b.demotedUntil.Sub(now), 0)), cmp.Compare(a.distance, b.distance))
	})
	for _, t := range ranked {
		superleaf := t.node.Superleaf
		g := slices.IndexFunc(groups, func(group groupRoute) bool { return group[0][0].node.Superleaf.Group == superleaf.Group })
		if g < 0 {
			g, groups = len(groups), append(groups, nil)
		}
		s := slices.IndexFunc(groups[g], func(nodes superleafRoute) bool { return nodes[0].node.Superleaf == superleaf })
		if s < 0 {
			s, groups[g] = len(groups[g]), append(groups[g], nil)
		}
		groups[g][s] = append(groups[g][s], t)
	}
	return groups, nil
}

func (r *routes) close() {
	r.mutex.Lock()
	r.end()
	targets := r.targets
	r.targets = nil
	r.mutex.Unlock()
	for _, t := range targets {
		_ = t.conn.Close() // It fails only if it is closed already.
	}
	r.probes.Wait()
}
