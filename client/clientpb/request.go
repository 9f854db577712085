// Package clientpb holds the messages of guarantees.proto, and its gRPC stubs.
package clientpb

import "slices"

// requestPurpose starts no protobuf message, so an orderer cannot pass a signed request off as a transaction.
const requestPurpose = "\x00rcanopus.client.v1.Request"

// SignedBytes returns what the signature on a marshalled Request covers.
func SignedBytes(request []byte) []byte { return slices.Concat([]byte(requestPurpose), request) }
