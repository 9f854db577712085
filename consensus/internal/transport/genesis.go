package transport

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// mismatchLifetime ends what is held against a peer that may have been mended since, and has no reason to talk to this node.
const mismatchLifetime = 30 * time.Second

var (
	errOtherGenesis = errors.New("the two nodes have different genesis blocks")
	errNoGenesis    = errors.New("the channel's protocol has each node show its genesis block, and one of the two runs a release that cannot; upgrade it")
)

// GenesisCheck decides whether a peer has the same chain, and remembers if it has not. It is safe for concurrent use.
type GenesisCheck struct{ last atomic.Pointer[mismatch] }

type mismatch struct {
	shown []byte
	at    time.Time
}

// Check takes the hash that a peer has shown after it proved its key. That is empty if it showed none.
func (c *GenesisCheck) Check(peer *Peer, shown []byte) error {
	if len(shown) > 0 && !bytes.Equal(shown, peer.Genesis) {
		c.last.Store(&mismatch{shown, time.Now()})
		return fmt.Errorf("%w, %x and %x", errOtherGenesis, peer.Genesis, shown)
	}
	c.last.Store(nil)
	if len(shown) == 0 && peer.MustShowGenesis {
		return errNoGenesis
	}
	return nil
}

// Other returns the hash that the peer last showed, if that was lately and not the right one.
func (c *GenesisCheck) Other() []byte {
	if last := c.last.Load(); last != nil && time.Since(last.at) < mismatchLifetime {
		return last.shown
	}
	return nil
}
