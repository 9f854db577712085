package broadcast

import (
	"testing"

	"golang.org/x/sync/semaphore"
)

func fill(w *window, size int) (rooms []room) {
	for taken, ok := w.tryAcquire(size); ok; taken, ok = w.tryAcquire(size) {
		rooms = append(rooms, taken)
	}
	return rooms
}

func TestStalledStreamsShareOneBoundAndStopNoOther(t *testing.T) {
	const size, streams = 4 << 10, 100
	shared, held := semaphore.NewWeighted(sharedBytes), 0
	var stalled []*window
	for range streams {
		w := newWindow(shared)
		stalled, held = append(stalled, w), held+size*len(fill(w, size))
	}
	if want := sharedBytes + streams*ownBytes; held != want {
		t.Fatalf("the streams hold %d bytes, want %d", held, want)
	}

	large := newWindow(shared)
	for range 2 {
		rooms := fill(large, 2*windowBytes)
		if len(rooms) != 1 {
			t.Fatalf("an empty window took %d large envelopes, want 1", len(rooms))
		}
		large.release(rooms[0])
	}

	for _, w := range stalled {
		if w.close(); len(fill(w, size)) > 0 {
			t.Fatal("a closed window took an envelope")
		}
	}
	if !shared.TryAcquire(sharedBytes) {
		t.Error("ended streams did not give back all that they borrowed")
	}
}

func TestAnswersGiveRoomBack(t *testing.T) {
	w := newWindow(semaphore.NewWeighted(windowBytes))
	for range 3 {
		rooms := fill(w, 1)
		if len(rooms) != windowEnvelopes {
			t.Fatalf("the window took %d envelopes, want %d", len(rooms), windowEnvelopes)
		}
		for _, taken := range rooms {
			w.release(taken)
		}
	}
}
