package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// attemptTimeout ends the wait for one orderer. It is above commitWait.
	attemptTimeout = time.Minute
	// leastPause is the pause once all superleaves have been asked. It doubles, up to the patience.
	leastPause = 100 * time.Millisecond
	// An error names this many orderers, and quotes this much of each.
	namedFailures, quotedRunes = 3, 600
)

// refusal is an orderer's "no", as opposed to its failure to answer.
type refusal struct {
	kind   error
	reason string
}

func (r *refusal) Error() string { return r.reason }
func (r *refusal) Unwrap() error { return r.kind }

func fromStatus(err error) error {
	answer := status.Convert(err)
	reason := printable(answer.Message())
	switch answer.Code() {
	case codes.NotFound:
		return &refusal{ErrUnknownTransaction, reason}
	case codes.PermissionDenied:
		return &refusal{ErrForbidden, reason}
	case codes.InvalidArgument, codes.FailedPrecondition:
		return &refusal{ErrRefused, reason}
	}
	return errors.New(reason)
}

// printable keeps an orderer's words from steering a terminal or a log.
func printable(text string) string {
	quoted := strconv.Quote(fmt.Sprintf("%.*s", quotedRunes, text))
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

// question is put to one wave of superleaves after another, until it is settled.
type question[T any] struct {
	waves   func([]groupRoute) []wave
	attempt func(context.Context, *endpoint) (T, error)
	// settle takes the answers one at a time.
	settle func(from *topology.Superleaf, answer T) (result T, settled bool)
}

// askOne is for an answer that the attempt can verify, so that the first is enough.
func askOne[T any](ctx context.Context, c *Client, attempt func(context.Context, *endpoint) (T, error)) (T, error) {
	return ask(ctx, c, question[T]{fallbackWaves, attempt, func(_ *topology.Superleaf, answer T) (T, bool) { return answer, true }})
}

type outcome[T any] struct {
	from   target
	answer T
	err    error
}

// inquiry is one question on its way.
type inquiry[T any] struct {
	question[T]
	routes   *routes
	outcomes chan outcome[T]
	tries    map[*endpoint]int
	// running tells of each attempt whether it has outlasted the patience.
	running  map[*endpoint]bool
	refusers map[verdict]map[topology.SuperleafID]bool
	// failures has the last of each orderer, by its name.
	failures map[string]error

	result T
	err    error
}

type verdict struct {
	group topology.GroupID
	kind  error
}

func ask[T any](ctx context.Context, c *Client, q question[T]) (T, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.routes.life, func() { cancel(errClosed) })()
	i := &inquiry[T]{
		question: q, routes: c.routes, outcomes: make(chan outcome[T]), tries: map[*endpoint]int{}, running: map[*endpoint]bool{},
		refusers: map[verdict]map[topology.SuperleafID]bool{}, failures: map[string]error{},
	}
	for pause := min(leastPause, c.patience); ; pause = min(2*pause, c.patience) {
		groups, err := c.routes.nearestFirst(ctx)
		if err != nil {
			return i.result, err
		}
		for _, next := range q.waves(groups) {
			started := i.start(ctx, next)
			if i.await(ctx, c.patience, func() bool { return !slices.ContainsFunc(started, i.isRunning) }) {
				return i.result, i.err
			}
			for to := range i.running {
				i.running[to] = i.running[to] || slices.Contains(started, to)
			}
		}
		if i.await(ctx, pause, func() bool { return false }) {
			return i.result, i.err
		}
	}
}

func (i *inquiry[T]) isRunning(to *endpoint) bool {
	_, running := i.running[to]
	return running
}

// start asks, of each superleaf, the idle node that was asked least.
func (i *inquiry[T]) start(ctx context.Context, superleaves wave) (started []*endpoint) {
	for _, nodes := range superleaves {
		idle := slices.DeleteFunc(slices.Clone(nodes), func(node target) bool { return i.isRunning(node.endpoint) })
		if len(idle) == 0 {
			continue
		}
		to := slices.MinFunc(idle, func(a, b target) int { return i.tries[a.endpoint] - i.tries[b.endpoint] })
		i.tries[to.endpoint]++
		i.running[to.endpoint], started = false, append(started, to.endpoint)
		go func() {
			bounded, cancel := context.WithTimeout(ctx, attemptTimeout)
			defer cancel()
			answer, err := i.attempt(bounded, to.endpoint)
			select {
			case i.outcomes <- outcome[T]{to, answer, err}:
			case <-ctx.Done():
			}
		}()
	}
	return started
}

// await takes outcomes for a time, or until enough. It tells whether the inquiry is over.
func (i *inquiry[T]) await(ctx context.Context, longest time.Duration, enough func() bool) (over bool) {
	timer := time.NewTimer(longest)
	defer timer.Stop()
	for ctx.Err() == nil && !enough() {
		select {
		case next := <-i.outcomes:
			if (next.err == nil || ctx.Err() == nil) && i.take(next) {
				return true
			}
		case <-timer.C:
			return false
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		i.err = fmt.Errorf("%w; %s", context.Cause(ctx), i.report())
	}
	return i.err != nil
}

func (i *inquiry[T]) take(o outcome[T]) (over bool) {
	delete(i.running, o.from.endpoint)
	superleaf := o.from.node.Superleaf
	if o.err == nil {
		result, settled := i.settle(superleaf, o.answer)
		if settled {
			i.result = result
			for to, late := range i.running {
				if late {
					i.routes.demote(to)
				}
			}
		}
		return settled
	}
	i.failures[o.from.node.Name] = o.err
	refused, ok := errors.AsType[*refusal](o.err)
	if !ok {
		i.routes.demote(o.from.endpoint)
		return false
	}
	key := verdict{superleaf.Group.ID, refused.kind}
	if i.refusers[key] == nil {
		i.refusers[key] = map[topology.SuperleafID]bool{}
	}
	if i.refusers[key][superleaf.ID] = true; len(i.refusers[key]) > superleaf.Group.Faults() {
		i.err = fmt.Errorf("%w: orderer %s: %s", refused.kind, o.from.node.Name, refused.reason)
	}
	return i.err != nil
}

func (i *inquiry[T]) report() string {
	parts := []string{fmt.Sprintf("of the %d orderers that were asked, %d were still at it", len(i.tries), len(i.running))}
	names := slices.Sorted(maps.Keys(i.failures))
	for _, name := range names[:min(len(names), namedFailures)] {
		parts = append(parts, fmt.Sprintf("orderer %s: %v", name, i.failures[name]))
	}
	return strings.Join(parts, "; ")
}

// wave is the superleaves that are asked together.
type wave []superleafRoute

// fallbackWaves is the paper's order: one superleaf, and f more of its group. Then come f+1 of each other group.
func fallbackWaves(groups []groupRoute) []wave {
	var waves, rest []wave
	for _, group := range groups {
		enough := group.faults() + 1
		if waves == nil {
			waves = []wave{wave(group[:1]), wave(group[1:enough])}
		} else {
			waves = append(waves, wave(group[:enough]))
		}
		rest = append(rest, wave(group[enough:]))
	}
	return append(waves, rest...)
}

// quorumWaves asks 2f+1 superleaves of a group and then its others, group by group.
func quorumWaves(groups []groupRoute) (waves []wave) {
	for _, group := range groups {
		enough := 2*group.faults() + 1
		waves = append(waves, wave(group[:enough]), wave(group[enough:]))
	}
	return waves
}
