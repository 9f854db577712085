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
	// words has the last blocks that each superleaf said it has checked, and heard is closed when one is added.
	words map[*topology.Superleaf][]cycle.Header
	heard chan struct{}
	tardy map[*topology.Superleaf]time.Duration
}

func newChecks() checks {
	return checks{map[*topology.Superleaf][]cycle.Header{}, make(chan struct{}), map[*topology.Superleaf]time.Duration{}}
}

func (c *checks) announce() {
	close(c.heard)
	c.heard = make(chan struct{})
}

// checkersOf returns nothing if every superleaf checks the block for itself. They take turns.
func (r *Representative) checkersOf(block *cycle.TxBlock) (checkers []*topology.Superleaf) {
	if len(block.Envelopes) < leastShared {
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(r.Group.Superleaves), func(other *topology.Superleaf) bool { return other.ID == block.Superleaf })
	count := max(r.Group.Faults(), 1)
	for i := 0; i < count && count < len(others); i++ {
		checkers = append(checkers, others[(block.Sequence+uint64(i))%uint64(len(others))])
	}
	return checkers
}

// check tells whether a block's envelopes pass. Vouched says that a node which now speaks for its superleaf signed it. It takes the lock.
func (r *Representative) check(config *channelconfig.Config, block *cycle.TxBlock, vouched bool) error {
	checkers := r.checkersOf(block)
	chosen := slices.Contains(checkers, r.Superleaf)
	if vouched && len(checkers) > 0 && !chosen && r.awaitWords(block.Header, checkers) {
		return nil
	}
	err := checkEnvelopes(config, block)
	if err == nil && chosen {
		r.whileMonitor(func() {
			for _, superleaf := range r.Group.Superleaves {
				if superleaf.ID != block.Superleaf && !slices.Contains(checkers, superleaf) {
					r.SendToSuperleaf(superleaf, transport.Control, &wire.Message{Kind: &wire.Message_Checked{Checked: block.Wire()}}, nil)
				}
			}
		})
	}
	return err
}

// awaitWords tells whether all of a block's checkers have given their word in time. It takes the lock.
func (r *Representative) awaitWords(header cycle.Header, checkers []*topology.Superleaf) bool {
	var overdue <-chan time.Time
	r.Lock()
	defer r.Unlock()
	for late := false; r.exchange.Representative == r; {
		missing := slices.IndexFunc(checkers, func(checker *topology.Superleaf) bool { return !slices.Contains(r.words[checker], header) })
		if missing < 0 {
			return true
		}
		checker, heard := checkers[missing], r.heard
		if late {
			r.tardy[checker] = r.Now + tardyTimeouts*r.Tuning.LeaderTimeout
		}
		if r.Absent(checker) || r.Now < r.tardy[checker] {
			return false
		}
		if overdue == nil {
			overdue = time.After(r.Beat + r.Queueing())
		}
		r.Unlock()
		select {
		case <-heard:
		case <-overdue:
			late = true
		}
		r.Lock()
	}
	return false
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
		r.announce()
	}
}

func checkEnvelopes(config *channelconfig.Config, block *cycle.TxBlock) error {
	switch block.Kind {
	case cycle.Barrier:
		return nil
	case cycle.Config:
		_, err := config.CheckConfigTransaction(block.Envelopes[0])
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
