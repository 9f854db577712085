// Package msprules is Hyperledger Fabric's membership service: it tells who
// signed a message, whether an organisation vouches for them, and whether a set
// of signatures meets a policy.
//
// Verdicts are those of a stock Fabric peer, so that the two agree on every
// block and config update. They read no clock: a certificate's chain is checked
// as of the day it was issued, and expiry is left to callers (Manager.ExpiresAt).
// Idemix members can be checked only by a program that imports package idemix.
// Everything here is safe for concurrent use.
//
// Limits: policies and combined principals nest MaxPolicyDepth deep; a Manager
// caches 16 MiB of valid identities and nothing about invalid ones.
package msprules
