package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"
)

// clockTick is the unit of CPU time in /proc.
const clockTick = 10 * time.Millisecond

// cpuTime is a process's user and system time.
func cpuTime(pid int) (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	const userField, systemField = 11, 12
	user, userErr := strconv.Atoi(fields[userField])
	system, systemErr := strconv.Atoi(fields[systemField])
	return time.Duration(user+system) * clockTick, errors.Join(userErr, systemErr)
}

// Fields of /proc/PID/status.
const (
	residentNow  = "VmRSS:"
	residentPeak = "VmHWM:"
)

// mebibytes reads a process's memory.
func mebibytes(pid int, field string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), field)
	var kibibytes float64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return 0, fmt.Errorf("process %d has no %s %w", pid, field, err)
	}
	return kibibytes / 1024, nil
}

// diallers tells which node opened a connection on loopback, from the sockets that each has open.
type diallers struct {
	pids func() []int

	mutex sync.Mutex
	// owners is by the two ports of a connection, and scanned is when it was begun.
	owners  map[[2]int]int
	scanned time.Time
}

func (d *diallers) find(conn net.Conn) (node int, found bool) {
	accepted := time.Now()
	d.mutex.Lock()
	defer d.mutex.Unlock()
	if d.scanned.Before(accepted) { // one scan serves a burst of connections
		d.scanned = time.Now()
		d.owners = socketOwners(d.pids())
	}
	node, found = d.owners[[2]int{conn.RemoteAddr().(*net.TCPAddr).Port, conn.LocalAddr().(*net.TCPAddr).Port}]
	return node, found
}

// socketOwners leaves out what it cannot read, as sockets and processes come and go.
func socketOwners(pids []int) map[[2]int]int {
	byInode := map[string]int{}
	for node, pid := range pids {
		descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
		for _, descriptor := range descriptors {
			if target, err := os.Readlink(descriptor); err == nil {
				byInode[target] = node
			}
		}
	}
	owners := map[[2]int]int{}
	table, _ := os.ReadFile("/proc/net/tcp")
	const localField, remoteField, inodeField = 1, 2, 9
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); len(fields) > inodeField {
			if node, ours := byInode["socket:["+fields[inodeField]+"]"]; ours {
				owners[[2]int{hexPort(fields[localField]), hexPort(fields[remoteField])}] = node
			}
		}
	}
	return owners
}

func hexPort(address string) int {
	_, digits, _ := strings.Cut(address, ":")
	port, _ := strconv.ParseUint(digits, 16, 16)
	return int(port)
}
