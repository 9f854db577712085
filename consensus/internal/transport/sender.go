package transport

import (
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/status"
)

// sender queues one channel's messages of one class for one peer. Its goroutine
// runs from the first message until the peer is down and nothing more is sent.
type sender struct {
	link   *link
	peer   *remote
	class  Class
	meters meters
	queued chan struct{}

	mu    sync.Mutex
	queue []outgoing
	cost  int
	// down is set from a failed attempt until there is reason for hope. Messages are dropped meanwhile.
	down bool
	// Since the last attempt began: whether there was a message, and a new stream from the peer.
	wanted, heard bool
	// stopped is nil while no goroutine runs.
	stopped chan struct{}

	// The goroutine owns these.
	connection *connection
	complaint  string
}

func newSender(l *link, peer *remote, class Class, m meters) *sender {
	return &sender{link: l, peer: peer, class: class, meters: m, queued: make(chan struct{}, 1)}
}

func (s *sender) enqueue(parts [][]byte) bool {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link.ctx.Err() != nil {
		return false
	}
	s.wanted = true
	if s.down || size > MaxMessageBytes || len(s.queue) > 0 && s.cost+QueueCost(size) > s.class.QueueBytes() {
		s.meters.dropped.Add(1)
		return false
	}
	s.queue = append(s.queue, outgoing{slices.Clone(parts), size})
	s.cost += QueueCost(size)
	select {
	case s.queued <- struct{}{}:
	default:
	}
	if s.stopped == nil {
		s.stopped = make(chan struct{})
		go s.run(s.stopped)
	}
	return true
}

func (s *sender) dequeue() (outgoing, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		s.queue = nil
		return outgoing{}, false
	}
	message := s.queue[0]
	s.queue[0] = outgoing{}
	s.queue = s.queue[1:]
	s.cost -= QueueCost(message.size)
	return message, true
}

// peerIsUp notes a new stream from the peer, so that the answers to a restarted node are not dropped.
func (s *sender) peerIsUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down, s.heard = false, true
}

// wait returns once the goroutine of a closed link has ended.
func (s *sender) wait() {
	s.mu.Lock()
	stopped := s.stopped
	s.mu.Unlock()
	if stopped != nil {
		<-stopped
	}
}

func (s *sender) run(stopped chan struct{}) {
	defer close(stopped)
	for {
		pause := time.NewTimer(retryPause)
		s.attempt()
		select {
		case <-pause.C:
		case <-s.link.ctx.Done():
			pause.Stop()
		}
		if last, ok := s.stopIfIdle(); ok {
			s.link.network.pool.release(last)
			return
		}
	}
}

// stopIfIdle hands back the connection if the goroutine is to end. The next message starts another.
func (s *sender) stopIfIdle() (*connection, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link.ctx.Err() == nil && (s.wanted || len(s.queue) > 0) {
		return nil, false
	}
	last := s.connection
	s.connection, s.stopped, s.queue, s.cost, s.down = nil, nil, nil, 0, false
	return last, true
}

// attempt opens a stream, and feeds it until it breaks.
func (s *sender) attempt() {
	s.mu.Lock()
	s.wanted, s.heard = false, false
	s.mu.Unlock()

	g := s.link.network
	earlier := s.connection
	var err error
	s.connection, err = g.pool.acquire(destination{s.peer.Address, s.class})
	g.pool.release(earlier)
	if err == nil {
		err = s.stream()
		if isConnectionFault(err) {
			g.pool.markFailed(s.connection)
		}
	} else {
		s.unreachable()
	}
	if s.link.ctx.Err() == nil {
		s.complain(err)
	}
}

func (s *sender) connected() {
	s.mu.Lock()
	s.down = false
	s.mu.Unlock()
	if s.complaint != "" {
		s.complaint = ""
		s.link.network.logger.Infof("Channel %q: reached node %q (%s)", s.link.channel, s.peer.Name, s.class)
	}
}

// unreachable drops the queue, unless the peer has shown up since the attempt began.
func (s *sender) unreachable() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.heard {
		s.meters.dropped.Add(float64(len(s.queue)))
		s.queue, s.cost, s.down = nil, 0, true
	}
}

// complain logs a failure once for as long as its kind stays the same.
func (s *sender) complain(err error) {
	if kind := status.Code(err).String(); kind != s.complaint {
		s.complaint = kind
		s.link.network.logger.Warnf("Channel %q: cannot reach node %q at %q (%s), and will keep trying: %q",
			s.link.channel, s.peer.Name, s.peer.Address, s.class, err.Error())
	}
}
