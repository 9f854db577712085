package containers

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

const (
	// patience only turns a hang into a failure that says what was awaited.
	patience = 10 * time.Minute
	// cleanUpTime is kept clear of go test's -timeout, which would leave the containers running.
	cleanUpTime = 2 * time.Minute
)

// project is a running Compose project.
type project struct {
	*devnet.Folder
	t       *testing.T
	ctx     context.Context
	name    string
	compose []string
	// containers has the ID of each service's container.
	containers map[string]string
}

func startProject(t *testing.T, topology string) *project {
	if testing.Short() {
		t.Skip("runs containers, so it is skipped with -short")
	}
	p := &project{t: t, ctx: t.Context(), name: "rcanopus-test-" + strings.ToLower(rand.Text()[:10]), containers: map[string]string{}}
	p.findDocker()
	bin := p.buildImage()
	limit := patience
	if deadline, ok := t.Deadline(); ok {
		limit = min(limit, time.Until(deadline)-cleanUpTime)
	}
	var cancel context.CancelFunc
	p.ctx, cancel = context.WithTimeoutCause(p.ctx, limit, fmt.Errorf("the project ran for %v", limit))
	t.Cleanup(cancel)

	ports, err := devnet.ReservePortsFor(topology)
	fabrictest.Must(t, err)
	t.Cleanup(ports.Release)
	dir := t.TempDir()
	p.run(filepath.Join(bin, "rcanopus"), "compose", "--dir", dir, "--topology", topology, "--image", p.name, "--base-port", strconv.Itoa(ports.Base))
	p.Folder, err = devnet.ReadFolder(dir)
	fabrictest.Must(t, err)
	p.compose = append(p.compose, "--project-name", p.name, "--file", p.Path("compose.yaml"))

	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.cleanUp(p.composing("logs", "--no-color", "--tail", "25")...))
		}
		p.cleanUp(p.composing("down", "--volumes", "--timeout", "0")...)
	})
	p.run(p.composing("up", "--detach")...)
	p.run(p.composing("run", "--rm", "--no-deps", "-T", "join")...)
	listed := p.run("docker", "ps", "--filter", "label=com.docker.compose.project="+p.name, "--format", `{{.Label "com.docker.compose.service"}} {{.ID}}`)
	for line := range strings.Lines(listed) {
		service, id, _ := strings.Cut(strings.TrimSpace(line), " ")
		p.containers[service] = id
	}
	return p
}

func (p *project) findDocker() {
	if _, err := output(p.ctx, "docker", "version"); err != nil {
		p.t.Skipf("there is no Docker daemon to run this test on: %v", err)
	}
	for _, p.compose = range [][]string{{"docker", "compose"}, {"docker-compose"}} {
		if _, err := output(p.ctx, p.composing("version")...); err == nil {
			return
		}
	}
	p.t.Skip("install Docker Compose to run this test")
}

// buildImage returns the folder of the image's programs.
func (p *project) buildImage() string {
	if runtime.GOOS != "linux" {
		p.t.Skip("the image is built from this machine's own programs, so the test needs Linux")
	}
	// Turning cgo off would compile every package again, where a static link reuses them.
	flags := "-s -w"
	if p.run("go", "env", "CGO_ENABLED") == "1" {
		flags += " -linkmode external -extldflags -static"
	}
	bin := p.t.TempDir()
	p.run("go", "build", "-buildvcs=false", "-ldflags", flags, "-o", bin, "../../cmd/...")
	p.run("../../docker/build.sh", bin, p.name)
	p.t.Cleanup(func() { p.cleanUp("docker", "image", "rm", p.name) })
	return bin
}

func (p *project) composing(args ...string) []string { return slices.Concat(p.compose, args) }

func (p *project) run(args ...string) string {
	p.t.Helper()
	text, err := output(p.ctx, args...)
	fabrictest.Must(p.t, err)
	return text
}

// cleanUp runs a command after the test's context has ended.
func (p *project) cleanUp(args ...string) string {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	text, err := output(ctx, args...)
	if err != nil {
		p.t.Error(err)
	}
	return text
}

// output leaves out the caller's settings for Compose, which are meant for another project.
func output(ctx context.Context, args ...string) (string, error) {
	command := exec.CommandContext(ctx, args[0], args[1:]...)
	command.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "COMPOSE_") })
	var stderr strings.Builder
	command.Stderr = &stderr
	text, err := command.Output()
	if err != nil {
		err = fmt.Errorf("%q: %w\n%s%s", args, cmp.Or(context.Cause(ctx), err), text, &stderr)
	}
	return strings.TrimSpace(string(text)), err
}

// await polls until check returns nil.
func (p *project) await(check func() error) {
	p.t.Helper()
	for err := check(); err != nil; err = check() {
		select {
		case <-p.ctx.Done():
			p.t.Fatalf("%v: %v", context.Cause(p.ctx), err)
		case <-time.After(100 * time.Millisecond):
		}
	}
}
