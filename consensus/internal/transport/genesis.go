package transport

import (
	"bytes"
	"errors"
	"fmt"
	"sync/atomic"
)

var (
	errOtherGenesis = errors.New("the two nodes have different genesis blocks")
	errNoGenesis    = errors.New("the channel's protocol has each node show its genesis block, and one of the two runs a release that cannot; upgrade it")
)

// GenesisCheck decides whether a peer has the same chain, and remembers if it has not. It is safe for concurrent use.
type GenesisCheck struct{ other atomic.Pointer[[]byte] }

// Check takes the hash that a peer has shown after it proved its key. That is empty if it showed none.
func (c *GenesisCheck) Check(peer *Peer, shown []byte) error {
	if len(shown) > 0 && !bytes.Equal(shown, peer.Genesis) {
		other := shown
		c.other.Store(&other)
		return fmt.Errorf("%w, %x and %x", errOtherGenesis, peer.Genesis, shown)
	}
	c.other.Store(nil)
	if len(shown) == 0 && peer.MustShowGenesis {
		return errNoGenesis
	}
	return nil
}

// Other returns the hash that the peer last showed, if that was not the right one.
func (c *GenesisCheck) Other() []byte {
	if other := c.other.Load(); other != nil {
		return *other
	}
	return nil
}
