// Package integration tests whole networks of real processes on 127.0.0.1.
//
// The tests build the programs once per run, and are skipped with -short. Those
// that need stock Fabric take the folder of its binaries from FABRIC_BIN. A
// test that fails keeps its networks' folders, and says where.
package integration
