package devnet

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"

	"github.com/rcanopus/rcanopus/internal/netgen"
)

// PortsPerNode counts a node's listeners: gRPC, admin and operations.
const PortsPerNode = 3

const (
	maxPort = 65535
	// Reservations stay below the range from which systems give ports to
	// outgoing connections, or one could take the port of a node that is down.
	firstReservedPort = 10000
	lastReservedPort  = 32767
	reserveAttempts   = 200
)

// Ports is a run of free TCP ports on 127.0.0.1. No other reservation, in this
// process or another, gets any of them until Release.
type Ports struct {
	Base int
	// guards hold the UDP ports of the same numbers. They serve as locks that
	// end with the process, and leave the TCP ports free.
	guards []io.Closer
}

// ReservePorts finds count consecutive free ports.
func ReservePorts(count int) (*Ports, error) {
	room := lastReservedPort - firstReservedPort + 1
	if count < 1 || count > room {
		return nil, fmt.Errorf("cannot reserve %d ports; ask for 1 to %d", count, room)
	}
	var err error
	for range reserveAttempts {
		ports := &Ports{Base: firstReservedPort + rand.IntN(room-count+1)}
		if err = ports.take(count); err == nil {
			return ports, nil
		}
		ports.Release()
	}
	return nil, fmt.Errorf("found no %d consecutive free ports (%w); stop other networks, or use a smaller topology", count, err)
}

// ReservePortsFor finds the ports that a GxSxN topology needs.
func ReservePortsFor(topology string) (*Ports, error) {
	shape, err := netgen.ParseShape(topology)
	if err != nil {
		return nil, err
	}
	return ReservePorts(portsOf(shape))
}

func (p *Ports) take(count int) error {
	for offset := range count {
		guard, err := net.ListenPacket("udp", p.Address(offset))
		if err != nil {
			return err
		}
		p.guards = append(p.guards, guard)
		if err := probe(p.Address(offset)); err != nil {
			return err
		}
	}
	return nil
}

// Address is the host and port at an offset from Base.
func (p *Ports) Address(offset int) string { return loopback(p.Base + offset) }

// Release lets other reservations have the ports.
func (p *Ports) Release() {
	for _, guard := range p.guards {
		_ = guard.Close() // It carried no data.
	}
	p.guards = nil
}

func portsOf(shape [][]int) int {
	nodes := 0
	for _, group := range shape {
		for _, size := range group {
			nodes += size
		}
	}
	return PortsPerNode * nodes
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

func (o Orderer) listeners() [PortsPerNode]string {
	return [...]string{o.Address, o.Admin, o.Operations}
}

func checkFree(orderers []Orderer) error {
	for _, orderer := range orderers {
		for _, address := range orderer.listeners() {
			if err := probe(address); err != nil {
				if cause, ok := errors.AsType[*net.OpError](err); ok {
					err = cause.Err
				}
				return fmt.Errorf("node %s cannot listen on %s (%w)", orderer.Name, address, err)
			}
		}
	}
	return nil
}

func probe(address string) error {
	// A child that another goroutine forks meanwhile would hold the port until its exec.
	forkGuard.Lock()
	defer forkGuard.Unlock()
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	return listener.Close()
}
