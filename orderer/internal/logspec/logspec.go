// Package logspec takes FABRIC_LOGGING_SPEC out of the environment before
// Fabric's logging library reads it: that library panics, while it is being
// initialised, if the value is malformed.
//
// Go initialises packages in the order of their paths, as far as their imports
// allow. That library waits for go.uber.org/zap, which sorts after this
// package; so this one runs first as long as it imports only os.
package logspec

import "os"

// Variable is the name of the variable.
const Variable = "FABRIC_LOGGING_SPEC"

var value = os.Getenv(Variable)

func init() { os.Unsetenv(Variable) }

// Given returns what the variable held when the process started.
func Given() string { return value }
