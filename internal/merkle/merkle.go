// Package merkle computes the roots that name transaction blocks and the
// envelopes of a Fabric block. The tree is that of RFC 6962.
package merkle

import (
	"crypto/sha256"
	"slices"
)

// Hash is a node of the tree.
type Hash = [sha256.Size]byte

const (
	leafPrefix  = 0
	innerPrefix = 1
)

// Root returns the root of the tree whose leaves are items.
func Root(items [][]byte) Hash { return fold(Leaves(items)) }

// RootOf returns the root above some leaves.
func RootOf(leaves []Hash) Hash { return fold(slices.Clone(leaves)) }

// Stream computes a root without keeping the leaves. The zero value has none.
type Stream struct {
	count uint64
	// peaks are the roots of the whole subtrees so far, largest first.
	peaks []Hash
}

// Add appends an item.
func (s *Stream) Add(item []byte) {
	hasher := sha256.New()
	hasher.Write([]byte{leafPrefix})
	hasher.Write(item)
	var peak Hash
	hasher.Sum(peak[:0])
	for size := s.count; size%2 == 1; size /= 2 {
		last := len(s.peaks) - 1
		peak, s.peaks = inner(s.peaks[last], peak), s.peaks[:last]
	}
	s.count, s.peaks = s.count+1, append(s.peaks, peak)
}

// Root returns what Root does for the items that were added.
func (s *Stream) Root() Hash {
	if s.count == 0 {
		return fold(nil)
	}
	root := s.peaks[len(s.peaks)-1]
	for _, peak := range slices.Backward(s.peaks[:len(s.peaks)-1]) {
		root = inner(peak, root)
	}
	return root
}

// fold overwrites level.
func fold(level []Hash) Hash {
	if len(level) == 0 {
		return sha256.Sum256(nil)
	}
	for len(level) > 1 {
		level = parents(level)
	}
	return level[0]
}

// Leaves hashes each item.
func Leaves(items [][]byte) []Hash {
	level := make([]Hash, len(items))
	hasher := sha256.New()
	prefix := []byte{leafPrefix}
	for i, item := range items {
		hasher.Reset()
		hasher.Write(prefix)
		hasher.Write(item)
		hasher.Sum(level[i][:0])
	}
	return level
}

// parents overwrites level with the level above it. An odd last node moves up unchanged.
func parents(level []Hash) []Hash {
	above := level[:0]
	for i := 0; i < len(level); i += 2 {
		if i+1 == len(level) {
			above = append(above, level[i])
		} else {
			above = append(above, inner(level[i], level[i+1]))
		}
	}
	return above
}

func inner(left, right Hash) Hash {
	var joined [1 + 2*sha256.Size]byte
	joined[0] = innerPrefix
	copy(joined[1:], left[:])
	copy(joined[1+sha256.Size:], right[:])
	return sha256.Sum256(joined[:])
}
