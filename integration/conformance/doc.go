// Package conformance holds the cases on which our orderer and Fabric's must
// give the same answers.
//
// Each case runs against a process of our orderer, unless -short is given, and
// against the stock one if FABRIC_BIN names the folder of Fabric's binaries.
// Where the two differ on purpose, the case says so, as docs/compatibility.md does.
package conformance
