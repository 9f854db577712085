package statuspage

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/status"
)

func TestServesOnlyItsOwnFilesAndOnlyToRead(t *testing.T) {
	for request, want := range map[string]int{
		"GET /status": http.StatusOK, "GET /status.js": http.StatusOK, "GET /status.css": http.StatusOK,
		"POST /status.json": http.StatusMethodNotAllowed, "GET /assets/": http.StatusNotFound,
	} {
		method, path, _ := strings.Cut(request, " ")
		answer := httptest.NewRecorder()
		NewHandler(Source{}).ServeHTTP(answer, httptest.NewRequest(method, path, nil))
		if answer.Code != want || !strings.HasPrefix(answer.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s: got %d with %v, want %d", request, answer.Code, answer.Header(), want)
		}
	}
}

// stalledReport has markup wherever a config or an error can put text.
func stalledReport() status.Report {
	seen := chain.Observation{
		Self: 1, GroupsNeeded: 1, Sightings: map[uint32]chain.Sighting{1: {Up: true}},
		Pipeline: []chain.CycleProgress{{Number: 9, Stage: chain.AwaitsInputs, Missing: []string{"<b>late"}}},
	}
	seen.Groups = []chain.Group{{Name: "<b>group", Active: true, Quorum: 2, Superleaves: []chain.Superleaf{
		{Name: "<b>superleaf", Nodes: []chain.Member{{ID: 1, Name: "<b>node", MSPID: "<b>msp"}}},
		{Name: "far", Nodes: []chain.Member{{ID: 2, Name: "far1"}}},
	}}}
	channel := status.Channel{Name: "<b>channel"}
	name := draw(&channel, seen)
	channel.Witnesses = []status.Witness{{Name: name, Node: 1, Trouble: "<b>reason"}}
	return status.Merge(time.Now(), []status.Channel{channel}, nil)
}

func TestPageInChromium(t *testing.T) {
	if _, err := exec.LookPath("chromium"); err != nil || os.Geteuid() == 0 || testing.Short() {
		t.Skip("needs chromium on PATH, a user other than root, and no -short")
	}
	mux := http.NewServeMux()
	mux.Handle("/", NewHandler(Source{}))
	mux.HandleFunc(status.Path, func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(stalledReport()) })
	server := httptest.NewServer(mux)
	defer server.Close()
	page, err := exec.CommandContext(t.Context(), "chromium", "--headless", "--disable-gpu", "--user-data-dir="+t.TempDir(),
		"--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--virtual-time-budget=500", "--dump-dom", server.URL+"/status").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range strings.Fields("channel group superleaf node msp reason late") {
		if !strings.Contains(string(page), "&lt;b&gt;"+want) {
			t.Errorf("the page lacks the %s as text", want)
		}
	}
	for _, want := range []string{">stalled<", ">awaits inputs<", ">not heard here<"} {
		if !strings.Contains(string(page), want) {
			t.Errorf("the page lacks %s", want)
		}
	}
	if t.Failed() || strings.Contains(string(page), "<b>") {
		t.Errorf("want no <b> in the page:\n%s", page)
	}
}
