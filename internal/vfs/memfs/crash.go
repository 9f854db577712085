package memfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// sectorBytes is the unit in which unsynced data reaches the disk out of order.
const sectorBytes = 512

// fate is what a crash does with one file's unsynced writes.
type fate int

const (
	keepNothing fate = iota
	keepAll
	keepPrefix  // The writes in order, up to any byte.
	keepSectors // Any of the sectors; the others hold their old bytes, or zeros.
	fates
)

// Crash cuts the power, and returns the disk as it is found afterwards. Each
// unsynced write and change of name is lost, kept or torn, as rng decides; a nil
// rng keeps none. The old FS and its files fail from now on. The new one is
// neither full, failing nor slow.
func (m *FS) Crash(rng *rand.Rand) *FS {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.crashed = true
	return &FS{root: m.root.afterCrash(rng)}
}

// Image returns a copy of all that is synced, as a snapshot of the volume would hold it. The disk goes on working.
func (m *FS) Image() *FS {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &FS{root: m.root.afterCrash(nil)}
}

func (n *node) afterCrash(rng *rand.Rand) *node {
	if !n.isFolder() {
		return &node{data: n.dataAfterCrash(rng)}
	}
	entries := maps.Clone(n.durableEntries)
	for _, change := range n.unsyncedNames {
		if rng != nil && rng.IntN(2) == 0 {
			change.applyTo(entries)
		}
	}
	// Sorted, so that a seed always gives the same disk.
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		entries[name] = entries[name].afterCrash(rng)
	}
	return &node{entries: entries, durableEntries: maps.Clone(entries)}
}

func (n *node) dataAfterCrash(rng *rand.Rand) []byte {
	data := slices.Clone(n.data)
	writes := n.unsyncedWrites
	written := make([][]byte, len(writes))
	for i, w := range slices.Backward(writes) {
		if w.length > 0 {
			written[i] = slices.Clone(data[w.offset : w.offset+w.length])
		}
		data = overwrite(resize(data, w.oldSize), w.offset, w.oldBytes)
	}
	if rng == nil || len(writes) == 0 {
		return data
	}
	outcome := fate(rng.IntN(int(fates)))
	switch outcome {
	case keepNothing:
		return data
	case keepPrefix:
		last := rng.IntN(len(writes))
		writes = writes[:last+1]
		written[last] = written[last][:rng.IntN(len(written[last])+1)]
	}
	for i, w := range writes {
		switch {
		case w.truncation && (outcome != keepSectors || rng.IntN(2) == 0):
			data = resize(data, w.offset)
		case outcome == keepSectors:
			data = overwriteSomeSectors(data, w.offset, written[i], rng)
		default:
			data = overwrite(data, w.offset, written[i])
		}
	}
	return data
}

func overwriteSomeSectors(data []byte, offset int, p []byte, rng *rand.Rand) []byte {
	if len(p) > 0 && rng.IntN(2) == 0 { // The new size may reach the disk before the data.
		data = resize(data, max(len(data), offset+len(p)))
	}
	for len(p) > 0 {
		n := min(len(p), sectorBytes-offset%sectorBytes)
		if rng.IntN(4) > 0 {
			data = overwrite(data, offset, p[:n])
		}
		offset, p = offset+n, p[n:]
	}
	return data
}
