//go:build !linux

package main

// slackenTimers has work on Linux only.
func slackenTimers() {}
