package superleaf

import (
	"sync/atomic"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/rcanopus/rcanopus/consensus/internal/superleaf/wal"
)

// write is one job for the disk. Jobs are done in order.
type write struct {
	hard    hardState
	entries []*pb.Entry
	// sync asks for a sync even if only the commit index is new.
	sync bool
	// replace, if set, is the whole job: it starts a new segment, whose state is hard.
	replace func() error
	// done, if set, runs in the loop once the job is durable.
	done func() error
}

// disk writes the log from its own goroutine, so that a slow sync delays no
// heartbeat. Raft's flow control and the limits on proposals bound its queue.
type disk struct {
	wal    *wal.Log
	writes *queue[write]
	size   atomic.Int64
	// hard is the state as of the last job. Its commit index may not be written yet.
	hard hardState
}

func (l *Log) runDisk() {
	for l.await(l.disk.writes.ready) {
		for jobs := l.disk.writes.take(); len(jobs) > 0 && !l.stopped(); {
			count, err := l.disk.commit(jobs)
			if err != nil {
				l.fail(err)
				return
			}
			for _, job := range jobs[:count] {
				if job.done != nil {
					l.events.push(job.done)
				}
			}
			jobs = jobs[count:]
		}
	}
}

// commit does as many of the first jobs as can share a record, and counts them.
func (d *disk) commit(jobs []write) (count int, err error) {
	defer func() { d.size.Store(d.wal.Size()) }()
	if jobs[0].replace != nil {
		d.hard = jobs[0].hard
		return 1, jobs[0].replace()
	}
	var entries []*pb.Entry
	sync := false
	for ; count < len(jobs) && jobs[count].replace == nil; count++ {
		job := jobs[count]
		sync = sync || job.sync || job.hard.term != d.hard.term || job.hard.vote != d.hard.vote
		entries, d.hard = append(entries, job.entries...), job.hard
	}
	if !sync && len(entries) == 0 {
		return count, nil
	}
	return count, d.wal.Append(encodeUpdate(d.hard, entries))
}

// rewrite replaces all that is on the disk.
func (d *disk) rewrite(state stored) error {
	draft, err := d.wal.Draft(encodeBase(state.identity, state.base))
	if err != nil {
		return err
	}
	return d.wal.Replace(draft, encodeUpdate(state.hard, state.entries))
}

// seal saves the commit index. It also puts a record behind the last entries,
// so that damage to them cannot pass for a torn tail.
func (d *disk) seal() error { return d.wal.Append(encodeUpdate(d.hard, nil)) }
