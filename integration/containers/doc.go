// Package containers tests the Docker image, and a project of "rcanopus
// compose", across containers.
//
// The test is skipped with -short, or without a Docker daemon and Compose. It
// touches only the image and the project that it makes, under names of their
// own, and publishes ports on 127.0.0.1 alone.
package containers
