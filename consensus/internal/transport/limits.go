package transport

// MaxMessageBytes is the size of the largest message. Send drops a larger one.
const MaxMessageBytes = 128 << 20

// Classes is how many classes there are.
const Classes = Bulk + 1

// QueueBytes bounds what waits for one peer on one channel. A message that
// does not fit is dropped, but an empty queue takes any one of a legal size.
func (c Class) QueueBytes() int {
	if c == Control {
		return 8 << 20
	}
	return 64 << 20
}

// QueueCost is what a message of size bytes counts against QueueBytes, so that empty ones are bounded too.
func QueueCost(size int) int { return size + 64 }

// String returns "control" or "bulk".
func (c Class) String() string {
	if c == Control {
		return "control"
	}
	return "bulk"
}
