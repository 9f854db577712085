package chain

// Recoverable is a Chain that can lose its memory, and says so.
type Recoverable interface {
	// Impaired returns nil if the node does its whole part in the channel, or else what it does
	// not. Unlike an error of WaitReady, this alone refuses no client.
	Impaired() error
	// Resume is an operator's word that a node which has lost its log may go on without the
	// members that it waits for. It returns what the node waited for, and an error if that was nothing.
	Resume() (awaited string, err error)
}
