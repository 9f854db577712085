package node

// recovery is what a process remembers, across the lives of its node, of whether it may go on.
type recovery struct{}
