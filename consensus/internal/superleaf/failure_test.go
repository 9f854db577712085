package superleaf

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/consensus/internal/superleaf/wal"
	"github.com/rcanopus/rcanopus/consensus/internal/transport"
	"github.com/rcanopus/rcanopus/internal/vfs"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
)

const logPath = testDir + "/log"

func fromDisk(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EIO) }

func TestDiskFaultEndsTheLogUntilItIsMended(t *testing.T) {
	for cause, set := range map[error]func(*memfs.FS, bool){syscall.ENOSPC: (*memfs.FS).SetFull, syscall.EIO: (*memfs.FS).SetFailing} {
		forSizes(t, []int{1, 3}, func(c *cluster) {
			id := c.boot()
			c.commit(3, 0)
			c.expect(3)
			h := c.host(id)
			set(h.disk, true)
			c.offer(id, 5000)
			if err := c.failure(id); !errors.Is(err, cause) || !strings.Contains(err.Error(), "free some space or repair the disk") {
				c.t.Fatalf("got %v", err)
			}
			if state := h.machine.state(); state.role.Leader != 0 || state.digest.count != 3 || h.log.Propose(c.entry(0)) {
				c.t.Fatalf("the failed node goes on: %+v", state)
			}
			c.stop(id)
			set(h.disk, false)
			c.start(id)
			c.commit(1, 0)
			c.converge()
		})
	}
}

func TestFirstOpenOnAFullDisk(t *testing.T) {
	simulate(t, 1, 0, func(c *cluster) {
		c.host(1).disk.SetFull(true)
		if err := c.open(1); !errors.Is(err, syscall.ENOSPC) {
			c.t.Fatalf("got %v", err)
		}
		c.host(1).disk.SetFull(false)
		c.boot()
	})
}

func TestMachineFaultEndsTheLog(t *testing.T) {
	simulate(t, 1, 0, func(c *cluster) {
		fault := errors.New("no room in the ledger")
		c.host(c.boot()).machine.hamper(0, fault)
		c.offer(1, 0)
		if err := c.failure(1); !errors.Is(err, fault) {
			c.t.Fatalf("got %v", err)
		}
	})
}

func (c *cluster) readLog(id nodeID) []byte {
	c.t.Helper()
	data, err := vfs.ReadFile(c.host(id).disk, logPath)
	if err != nil {
		c.t.Fatal(err)
	}
	return data
}

func (c *cluster) writeLog(id nodeID, data []byte) {
	c.t.Helper()
	disk := c.host(id).disk
	if err := errors.Join(disk.MkdirAll(testDir), vfs.WriteFileAtomic(disk, logPath, data)); err != nil {
		c.t.Fatal(err)
	}
}

// followRemedy moves a node's log away, and has it rejoin.
func (c *cluster) followRemedy(id nodeID) {
	c.t.Helper()
	c.stop(id)
	if err := c.host(id).disk.Rename(logPath, logPath+".bad"); err != nil {
		c.t.Fatal(err)
	}
	c.start(id)
}

func TestDamageToTheLastEntryIsReported(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		c.boot()
		c.commit(5, 1000)
		c.expect(5)
		c.stop(2)
		data := c.readLog(2)
		data[len(data)-500] ^= 1
		c.writeLog(2, data)
		if err := c.open(2); !errors.Is(err, wal.ErrDamaged) {
			c.t.Fatalf("got %v", err)
		}
		c.followRemedy(2)
		c.expect(5)
	})
}

func TestNodeWithAnOlderCopyOfItsLogReturnsAsABlankOne(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		id := c.others(c.boot())[0]
		older, raftID := c.readLog(id), c.host(id).log.Status().RaftID
		c.commit(5, 0)
		c.expect(5)
		c.stop(id)
		c.writeLog(id, older)
		c.start(id)
		c.expect(5)
		if c.host(id).log.Status().RaftID == raftID {
			c.t.Error("it goes on under the ID whose votes it has forgotten")
		}
	})
}

func TestOpenRefusesAFolderThatIsNotItsOwn(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		c.boot()
		c.stop(2)
		c.host(2).disk = c.host(1).disk
		if err := c.open(2); !errors.Is(err, vfs.ErrLocked) {
			c.t.Errorf("got %v", err)
		}
		c.stop(1)
		if err := c.open(2); err == nil || !strings.Contains(err.Error(), "belongs to node 1") {
			c.t.Errorf("got %v", err)
		}
		c.start(1)
	})
}

func TestOpenRefusesABadConfig(t *testing.T) {
	for name, spoil := range map[string]func(*Config){
		"no disk":           func(c *Config) { c.FS = nil },
		"no nodes":          func(c *Config) { c.Nodes = nil },
		"a node twice":      func(c *Config) { c.Nodes = []nodeID{1, 2, 2} },
		"node zero":         func(c *Config) { c.Nodes = []nodeID{0, 1, 2} },
		"no self":           func(c *Config) { c.Self = 0 },
		"negative snapshot": func(c *Config) { c.SnapshotBytes = -1 },
	} {
		config := Config{
			Self: 1, Nodes: []nodeID{1}, FS: memfs.New(), Dir: testDir, Machine: &machine{checker: newChecker(t.Errorf)},
			Send: func(nodeID, transport.Class, ...[]byte) bool { return true },
		}
		spoil(&config)
		if l, err := Open(config); err == nil {
			l.Close()
			t.Errorf("%s: it opens", name)
		}
	}
}

func TestSlowDisksAndMachinesCauseNoElection(t *testing.T) {
	forSizes(t, []int{3, 5}, func(c *cluster) {
		c.snapshotBytes = 2000
		c.boot()
		c.slowDisks(5*time.Second, c.nodes...)
		for _, id := range c.nodes {
			c.host(id).machine.hamper(5*time.Second, nil)
		}
		c.commit(10, 1000)
		c.expect(10)
		c.expectElections(1)
	})
}

func TestElectionEndsOnDisksSlowerThanItsTimeout(t *testing.T) {
	forSizes(t, []int{3, 5}, func(c *cluster) {
		old := c.boot()
		c.slowDisks(4*time.Second, c.nodes...)
		c.crash(old)
		c.commit(1, 0)
		c.expect(1)
		c.expectElections(2)
	})
}

// A starved process is one whose loops all stand still, while time goes on.
func TestStarvationCausesNoElection(t *testing.T) {
	forSizes(t, []int{3, 5}, func(c *cluster) {
		c.boot()
		starve := func(id nodeID, pause time.Duration) {
			c.host(id).log.events.push(func() error {
				time.Sleep(pause)
				return nil
			})
		}
		for range 20 {
			for _, id := range c.nodes {
				starve(id, 5*time.Second+time.Duration(c.rng.IntN(300))*time.Millisecond)
			}
			time.Sleep(5400 * time.Millisecond)
		}
		starve(c.others(c.monitor())[0], time.Minute)
		c.commit(1, 0)
		c.expect(1)
		c.expectElections(1)
	})
}

func TestRejoiningFollowerCausesNoElection(t *testing.T) {
	simulate(t, 3, 0, func(c *cluster) {
		id := c.others(c.boot())[0]
		c.net.set(isolating(id))
		time.Sleep(time.Minute)
		if role := c.host(id).machine.state().role; role.Leader != 0 || c.host(id).log.Propose(c.entry(0)) {
			c.t.Errorf("a node that is cut off has role %+v", role)
		}
		c.net.set(weather{})
		c.converge()
		c.expectElections(1)
	})
}
