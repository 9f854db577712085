package exchange

import (
	"errors"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/internal/cycle"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/consensus/internal/wire"
	"github.com/rcanopus/rcanopus/consensus/topology"
)

const (
	// envelopesPerTask is how many envelopes are worth a goroutine, and leastShared how many are worth a message.
	envelopesPerTask, leastShared = 32, 8
	// maxWords is how many blocks a superleaf's word is remembered for.
	maxWords = 128
	// tardyTimeouts is for how many leader timeouts a checker that was late is not waited for.
	tardyTimeouts = 2
)

// checks shares out the checking of a group's envelopes (R3). A block's own superleaf
// has checked them, and signs for that. So do its checkers, f more, and tell the rest.
// One of those f+1 is honest. Nobody passes on a word that it was given.
type checks struct {
	// words has the last blocks that each superleaf said it has checked.
	words map[*topology.Superleaf][]cycle.Header
	tardy map[*topology.Superleaf]time.Duration
	// awaited are the blocks that wait for words. They are among the arriving, which bounds them.
	awaited []unchecked
}

func newChecks() checks {
	return checks{words: map[*topology.Superleaf][]cycle.Header{}, tardy: map[*topology.Superleaf]time.Duration{}}
}

// unchecked is a block of this group whose envelopes have yet to pass config.
type unchecked struct {
	*cycle.TxBlock
	config   *channelconfig.Config
	checkers []*topology.Superleaf
	// until is that of its arrival, and overdue is when its checkers are late.
	until   uint64
	overdue time.Duration
}

// checkersOf returns nothing if every superleaf checks the block for itself. They take turns.
func (e *Exchange) checkersOf(block *cycle.TxBlock) (checkers []*topology.Superleaf) {
	if len(block.Envelopes) < leastShared {
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(e.Group.Superleaves), func(other *topology.Superleaf) bool { return other.ID == block.Superleaf })
	count := max(e.Group.Faults(), 1)
	for i := 0; i < count && count < len(others); i++ {
		checkers = append(checkers, others[(block.Sequence+uint64(i))%uint64(len(others))])
	}
	return checkers
}

// admit begins a block's arrival. It returns nil if the block waits for others to check it.
func (r *Representative) admit(block *cycle.TxBlock, until uint64) *unchecked {
	r.arriving[block.Header] = &arrival{until, block.Leaves}
	u := unchecked{block, r.Config, r.exchange.checkersOf(block), until, r.Now + r.Beat + r.Queueing()}
	if block.Superleaf == r.Superleaf.ID || len(u.checkers) == 0 || slices.Contains(u.checkers, r.Superleaf) {
		return &u
	}
	r.awaited = append(r.awaited, u)
	return nil
}

// heedWords keeps the blocks whose checkers have all spoken, and checks those whose checkers will not.
func (r *Representative) heedWords() {
	r.awaited = slices.DeleteFunc(r.awaited, func(u unchecked) bool {
		missing := slices.IndexFunc(u.checkers, func(checker *topology.Superleaf) bool { return !slices.Contains(r.words[checker], u.Header) })
		if missing < 0 {
			r.passed(u)
			return true
		}
		checker := u.checkers[missing]
		if r.Reached(u.overdue) {
			r.tardy[checker] = r.Now + tardyTimeouts*r.Tuning.LeaderTimeout
		}
		if r.Absent(checker) || r.Now < r.tardy[checker] {
			go r.check(u)
			return true
		}
		return false
	})
}

// check keeps a block if its envelopes pass, and as a checker says so. It takes the lock.
func (r *Representative) check(u unchecked) {
	err := checkEnvelopes(u.config, u.TxBlock)
	r.whileMonitor(func() {
		if err != nil {
			r.Logger.Debugf("Refused a transaction block of superleaf %d: %v", u.Superleaf, err)
			delete(r.arriving, u.Header)
			r.shunned[u.Superleaf] = r.Now + r.Tuning.LeaderTimeout
			r.holdUnchecked(u.TxBlock)
			return
		}
		for _, other := range r.Group.Superleaves {
			if slices.Contains(u.checkers, r.Superleaf) && other.ID != u.Superleaf && !slices.Contains(u.checkers, other) {
				r.SendToSuperleaf(other, transport.Control, &wire.Message{Kind: &wire.Message_Checked{Checked: u.Wire()}}, nil)
			}
		}
		r.passed(u)
	})
}

func (r *Representative) passed(u unchecked) {
	r.flowed[r.pathOf(u.Header)] = r.Now
	r.hold(u.TxBlock, u.until)
}

// HandleChecked takes a superleaf's word that it has checked a block's envelopes.
func (e *Exchange) HandleChecked(from *topology.Node, encoded *wire.Header) {
	header, err := cycle.DecodeHeader(encoded)
	if err != nil || from.Superleaf.Group != e.Group {
		return
	}
	e.Lock()
	defer e.Unlock()
	if r := e.Representative; r != nil {
		words := r.words[from.Superleaf]
		r.words[from.Superleaf] = append(words[max(0, len(words)+1-maxWords):], header)
	}
}

func checkEnvelopes(config *channelconfig.Config, block *cycle.TxBlock) error {
	switch block.Kind {
	case cycle.Barrier:
		return nil
	case cycle.Config:
		envelope, _ := cycle.SplitApprovals(block.Envelopes[0]) // Commit judges the approvals.
		_, err := config.CheckConfigTransaction(envelope)
		return err
	case cycle.Ordinary:
	}
	check := func(envelopes [][]byte) (err error) {
		for i := 0; i < len(envelopes) && err == nil; i++ {
			err = config.CheckTransaction(envelopes[i])
		}
		return err
	}
	share := max(envelopesPerTask, len(block.Envelopes)/runtime.GOMAXPROCS(0)+1)
	own := block.Envelopes[:min(share, len(block.Envelopes))]
	var tasks errgroup.Group
	for envelopes := range slices.Chunk(block.Envelopes[len(own):], share) {
		tasks.Go(func() error { return check(envelopes) })
	}
	return errors.Join(check(own), tasks.Wait())
}
