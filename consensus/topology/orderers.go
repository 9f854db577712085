package topology

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"
)

const prepareRemedy = `To change the channel's orderers, use "rcanopus config prepare"`

// checkOrderers lets the Orderers value be absent, since blocks name their
// signers in full, but not tell another story than the topology.
func (t *Topology) checkOrderers(fabric3 bool) error {
	const remedy = "list each node with its ID, MSP ID and certificate. " + prepareRemedy
	if len(t.orderers) == 0 {
		return nil
	}
	if !fabric3 {
		return errors.New("the Orderers value would stop Fabric 2.5 peers; remove it, or enable channel capability " + fabric3Capability)
	}
	listed := map[NodeID]bool{}
	for _, consenter := range t.orderers {
		node := t.Node(NodeID(consenter.GetId()))
		if node == nil || listed[node.ID] || consenter.GetMspId() != node.Superleaf.MSPID || fingerprint(consenter.GetIdentity()) != fingerprint(node.Certificate) {
			return fmt.Errorf("the Orderers value does not match the topology at ID %d; %s", consenter.GetId(), remedy)
		}
		listed[node.ID] = true
	}
	if len(listed) != len(t.nodes) {
		return fmt.Errorf("the Orderers value lists %d of the %d nodes; %s", len(listed), len(t.nodes), remedy)
	}
	return nil
}

// checkOrderersEdit refuses an entry of the Orderers value with a TLS certificate, or with
// another address than its node's, since nodes read neither. One that was there before may stay.
func checkOrderersEdit(old, next *Topology) error {
	for _, consenter := range next.orderers {
		node := next.Node(NodeID(consenter.Id))
		host, port := node.hostPort()
		plain := consenter.Host == host && consenter.Port == uint32(port) && len(consenter.ClientTlsCert)+len(consenter.ServerTlsCert) == 0
		if !plain && !slices.ContainsFunc(old.orderers, func(before *common.Consenter) bool { return proto.Equal(before, consenter) }) {
			return fmt.Errorf("the Orderers value gives node %q (ID %d) a TLS certificate or another address than %q, which RCanopus would ignore; leave the entry as it was. %s",
				node.Name, node.ID, node.Address, prepareRemedy)
		}
	}
	return nil
}

func (t *Topology) writeOrderers(group *common.ConfigGroup, fabric3 bool) error {
	if !fabric3 {
		delete(group.Values, orderersKey)
		return nil
	}
	var orderers common.Orderers
	for _, node := range t.Nodes() {
		host, port := node.hostPort()
		orderers.ConsenterMapping = append(orderers.ConsenterMapping, &common.Consenter{
			Id: uint32(node.ID), Host: host, Port: uint32(port), MspId: node.Superleaf.MSPID, Identity: node.Certificate,
		})
	}
	return writeValue(group, orderersKey, &orderers)
}
