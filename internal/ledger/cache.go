package ledger

import (
	"sync"
	"time"
)

const (
	cacheBytes = 8 << 20
	// cacheIdle is how long after the last Append the cache gives its memory back.
	cacheIdle = 10 * time.Second
)

// blockCache holds the newest marshalled blocks, which every Deliver stream asks for.
type blockCache struct {
	mu     sync.Mutex
	first  uint64
	blocks [][]byte
	bytes  int
	expiry *time.Timer
}

// add takes the block that follows the last one added.
func (c *blockCache) add(number uint64, block []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.blocks) == 0 {
		c.first = number
	}
	c.blocks = append(c.blocks, block)
	for c.bytes += len(block); c.bytes > cacheBytes; c.first++ {
		c.bytes -= len(c.blocks[0])
		c.blocks[0] = nil
		c.blocks = c.blocks[1:]
	}
	if c.expiry == nil {
		c.expiry = time.AfterFunc(cacheIdle, c.clear)
	} else {
		c.expiry.Reset(cacheIdle)
	}
}

func (c *blockCache) get(number uint64) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if number < c.first || number-c.first >= uint64(len(c.blocks)) {
		return nil
	}
	return c.blocks[number-c.first]
}

func (c *blockCache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.blocks, c.bytes = nil, 0
	if c.expiry != nil {
		c.expiry.Stop()
	}
}
