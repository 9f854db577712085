package resume

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

func answering(t *testing.T, code int, body string) string {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /rcanopus/v1/channels/demo/resume", func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(code)
		_, _ = io.WriteString(w, body)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestSaysWhatEachNodeDid(t *testing.T) {
	waiting := answering(t, http.StatusOK, `{"awaited":"node\u001b 4"}`)
	idle := answering(t, http.StatusConflict, `{"error":"it waits for nothing"}`)
	for name, test := range map[string]struct {
		args           []string
		printed, fault string
	}{
		"one of two waited":  {[]string{waiting, idle}, waiting + " goes on. It waited for: node\ufffd 4\n" + idle + " is unchanged: it waits for nothing\n", ""},
		"none waited":        {[]string{idle}, "is unchanged", "none of these nodes waited"},
		"one refuses":        {[]string{answering(t, http.StatusNotFound, `{"error":"channel does not exist"}`), waiting}, "goes on", "channel does not exist"},
		"another server":     {[]string{answering(t, http.StatusOK, `{}`)}, "", "does not know this request"},
		"a URL":              {[]string{waiting, "http://" + idle}, "", "is no address"},
		"a path for channel": {[]string{waiting, "--channel", "../demo"}, "", "../demo"},
		"osnadmin's flags":   {[]string{waiting, "--ca-file", "ca.crt", "--client-cert", "client.crt"}, "", "give both --tls-cert and --tls-key"},
	} {
		t.Run(name, func(t *testing.T) {
			var out strings.Builder
			command := Command()
			command.SilenceUsage, command.SilenceErrors = true, true
			command.SetArgs(append([]string{"--channel", "demo"}, test.args...))
			command.SetOut(&out)
			msptest.WantError(t, command.ExecuteContext(t.Context()), test.fault)
			if printed := out.String(); !strings.Contains(printed, test.printed) || test.printed == "" && printed != "" {
				t.Errorf("it printed %q, want %q", printed, test.printed)
			}
		})
	}
}
