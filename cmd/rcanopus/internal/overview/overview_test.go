package overview

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

// answer is a report of two nodes, of which the second is unknown.
func answer(trouble string) string {
	return fmt.Sprintf(`{"version":1,"channels":[{"name":"c","cycle":5,"margin":{"needed":1},"groups":[{"name":"eu","leader":"a","margin":{"needed":1},
"superleaves":[{"name":"a","nodes":[{"id":1,"name":"a1","state":"up","heard":{"height":7,"cycle":5,"monitor":true,"current":true}},
{"id":2,"name":"a2","state":"unknown"}]}]}],
"witnesses":[{"name":"a1","node":1,"height":7,"trouble":"%s","expiries":[{"role":"tls","end":"2999-01-02T00:00:00Z"}]}]}]}`, trouble)
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func saying(t *testing.T, code int, body string) string {
	return serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(code)
		_, _ = io.WriteString(w, body)
	})
}

func run(ctx context.Context, args ...string) (string, error) {
	var out strings.Builder
	command := Command()
	command.SilenceErrors, command.SilenceUsage = true, true
	command.SetArgs(append([]string{}, args...))
	command.SetOut(&out)
	err := command.ExecuteContext(ctx)
	return out.String(), err
}

func TestTree(t *testing.T) {
	const want = `Channel c is healthy: height 7, cycle 5, epoch 0
1 of 1 groups, none to spare

NAME    STATE    ROLE     HEIGHT  LAG  CYCLE  FIRST EXPIRY    MARGIN
eu                                                            1 of 1 superleaves, none to spare; tolerates 0 Byzantine
└ a              leader                                       2 of 2 nodes, none to spare
  ├ a1  up       monitor  7       0    5      2999-01-02 tls
  └ a2  unknown  ?        ?       ?    ?      ?
`
	if got, err := run(t.Context(), saying(t, http.StatusOK, answer(""))); got != want || err != nil {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func TestNetworkIsAFolderOrItsManifest(t *testing.T) {
	folder := devnet.Folder{Dir: t.TempDir(), Manifest: devnet.Manifest{
		Version:       1,
		Orderers:      []devnet.Orderer{{Operations: saying(t, http.StatusOK, answer(""))}},
		OrdererAdmins: []devnet.Identity{{}},
	}}
	if err := folder.WriteManifest(); err != nil {
		t.Fatal(err)
	}
	for _, network := range []string{folder.Dir, folder.ManifestPath()} {
		if got, err := run(t.Context(), "--network", network); err != nil || !strings.HasPrefix(got, "Channel c is healthy") {
			t.Errorf("--network %s: got %v and %q", network, err, got)
		}
	}
}

func TestExitCodesAndText(t *testing.T) {
	got, err := run(t.Context(), saying(t, http.StatusOK, answer(`a\u001b[2J\nb`)))
	if !errors.Is(err, exitStalled) || !strings.Contains(got, "! a1: a\ufffd[2J\ufffdb\n") {
		t.Errorf("a stall: got %v and %q", err, got)
	}
	got, err = run(t.Context(), saying(t, http.StatusOK, answer("")), saying(t, http.StatusNotFound, ""))
	if !errors.Is(err, exitDegraded) || !strings.Contains(got, "No status from:") {
		t.Errorf("one answer of two: got %v and %q", err, got)
	}
}

func TestErrorsNameTheRemedy(t *testing.T) {
	good := saying(t, http.StatusOK, answer(""))
	secure := httptest.NewTLSServer(http.NotFoundHandler())
	defer secure.Close()
	for want, args := range map[string][]string{
		"give the HOST:PORT":            {},
		"write HOST:PORT":               {"http://" + good},
		"must be the --dir":             {"--network", t.TempDir() + "/absent"},
		"give an --interval":            {good, "--interval", "0s"},
		"leave --channel out":           {good, "--channel", "other"},
		"give its PEM file":             {good, "--tls-name", "x"},
		"it seems to use TLS":           {secure.Listener.Addr().String()},
		"give --tls-cert and --tls-key": {saying(t, http.StatusUnauthorized, "")},
		"HTTP 404; give the Operations": {saying(t, http.StatusNotFound, "")},
		"no whole status":               {saying(t, http.StatusOK, "<html>")},
		"rcanopus of its release":       {saying(t, http.StatusOK, `{"version":2,"channels":1}`)},
		"join one with osnadmin":        {saying(t, http.StatusOK, `{"version":1}`)},
	} {
		if got, err := run(t.Context(), args...); got != "" || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q and %v, want %q", args, got, err, want)
		}
	}
}

func TestWatchOutlastsAFailureAndEndsWithTheLastVerdict(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var asked atomic.Int32
	address := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		switch asked.Add(1) {
		case 1:
			w.WriteHeader(http.StatusBadGateway)
		case 2:
			_, _ = io.WriteString(w, answer("it waits"))
		default:
			interrupt()
		}
	})
	got, err := run(ctx, address, "--watch", "--json", "--interval", "1ms")
	if lines := strings.Split(got, "\n"); !errors.Is(err, exitStalled) || len(lines) != 3 || !strings.Contains(lines[0], "HTTP 502") {
		t.Errorf("got %v and %s", err, got)
	}
}
