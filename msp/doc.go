// Package msp signs as a member of a Hyperledger Fabric organisation, and checks
// signatures. Who is a member, and whose signatures meet a policy, is for a
// channel's config to say: see package channelconfig.
//
// Everything here is safe for concurrent use. A file in an MSP folder is at most 16 MiB.
package msp
