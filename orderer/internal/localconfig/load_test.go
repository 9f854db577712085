package localconfig

import (
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

const (
	everyKey = "testdata/every-key.yaml"
	sample   = "../../../sample/orderer.yaml"
)

func read(tb testing.TB, path string) []byte {
	tb.Helper()
	text, err := os.ReadFile(path)
	msptest.WantError(tb, err, "")
	return text
}

func load(t *testing.T, text string) *Config {
	t.Helper()
	config, err := fromText("/node/orderer.yaml", []byte(text))
	msptest.WantError(t, err, "")
	return config
}

func wantSettings(t *testing.T, got, want *Config) {
	t.Helper()
	a, b := *got, *want
	a.File, a.Ignored, a.origins = b.File, b.Ignored, b.origins
	if !reflect.DeepEqual(a, b) {
		t.Fatalf("got  %+v\nwant %+v", a, b)
	}
}

func TestEveryKeyOfFabric(t *testing.T) {
	got := load(t, string(read(t, everyKey)))
	wantSettings(t, got, &Config{
		General: General{
			ListenAddress: "127.0.0.2", ListenPort: 7150, ConnectionTimeout: 6 * time.Second,
			TLS:            TLS{true, "/node/g.crt", "/node/g.key", true, []string{"/node/c.crt", "/d.crt"}, time.Hour},
			Cluster:        Cluster{"127.0.0.3", 7151, "s.crt", "s.key", "/node/c.crt", "/node/c.key", 7 * time.Second, 48 * time.Hour, []string{"/node/r.crt"}, time.Hour},
			Keepalive:      Keepalive{time.Second, 2 * time.Second, 3 * time.Second},
			MaxRecvMsgSize: 1000, MaxSendMsgSize: 2048,
			Throttling: Throttling{50, 4 * time.Second}, Authentication: Authentication{9 * time.Minute, true},
			Profile: Profile{true, "127.0.0.1:6061"}, LocalMSPDir: "/node/identity", LocalMSPID: "Org7MSP", BootstrapMethod: "none",
			BCCSP: BCCSP{"PKCS11", "keys", PKCS11{"/lib.so", "token", "0123", "SHA3", "other", 384, map[string]string{"ab": "one"}}},
		},
		LedgerLocation:     "/node/ledger",
		Operations:         HTTP{"127.0.0.1:8444", TLS{true, "o.crt", "o.key", false, []string{"oc.crt"}, 0}},
		Admin:              HTTP{"127.0.0.1:9444", TLS{true, "a.crt", "a.key", true, []string{"ac.crt"}, 0}},
		Metrics:            Metrics{"statsd", Statsd{"tcp", "127.0.0.1:8126", "node", 10 * time.Second}},
		Consensus:          Consensus{AckCommitted, 70},
		MaxRequestBodySize: 3 << 20,
	})
	if want := slices.Sorted(slices.Values(meaningless)); !slices.Equal(got.Ignored, want) {
		t.Fatalf("ignored %q; want %q", got.Ignored, want)
	}
}

func TestSampleShowsTheDefaults(t *testing.T) {
	got, want := load(t, string(read(t, sample))), load(t, "General:")
	want.General.TLS = TLS{Enabled: true, Certificate: "/node/tls/server.crt", PrivateKey: "/node/tls/server.key"}
	want.Admin = HTTP{"127.0.0.1:9443", TLS{ClientAuthRequired: true}}
	want.Operations.ListenAddress, want.Metrics.Provider = "127.0.0.1:8443", "prometheus"
	if wantSettings(t, got, want); len(got.Ignored) > 0 {
		t.Fatalf("the sample has keys without effect: %q", got.Ignored)
	}
}

func TestManualNamesEverySetting(t *testing.T) {
	manual := string(read(t, "../../../docs/configuration.md"))
	for _, key := range slices.Concat(slices.Collect(maps.Keys(defaults().settings())), meaningless) {
		if _, name := split(key); !strings.Contains(manual, name+"`") {
			t.Errorf("docs/configuration.md lacks %s", key)
		}
	}
}

func TestVariablesBeatTheFile(t *testing.T) {
	for name, value := range map[string]string{
		"ORDERER_GENERAL_LISTENPORT": "8050", "ORDERER_GENERAL_TLS_ENABLED": "false", "ORDERER_GENERAL_LOCALMSPID": "",
		"ORDERER_GENERAL_TLS_CLIENTROOTCAS": "[a.crt, /b.crt]", "ORDERER_GENERAL_BCCSP_PKCS11_KEYIDS": "[ab one, cd two]",
		"ORDERER_METRICS_PROVIDER": "Prometheus", "ORDERER_GENERAL_COLOUR": "red",
	} {
		t.Setenv(name, value)
	}
	got := load(t, "General: {ListenPort: 1, LocalMSPID: Kept, TLS: {Enabled: true, ClientRootCAs: [c.crt]}}\nShape: round")
	want := defaults()
	want.General.ListenPort, want.General.LocalMSPID, want.General.LocalMSPDir = 8050, "Kept", "/node/msp"
	want.General.TLS.ClientRootCAs, want.Metrics.Provider = []string{"/node/a.crt", "/b.crt"}, "prometheus"
	want.General.BCCSP.PKCS11.KeyIDs = map[string]string{"ab": "one", "cd": "two"}
	if wantSettings(t, got, want); !slices.Equal(got.Ignored, []string{`"ORDERER_GENERAL_COLOUR"`, `"Shape"`}) {
		t.Fatalf("ignored %q", got.Ignored)
	}
	t.Setenv("ORDERER_GENERAL_LISTENPORT", "many")
	_, err := fromText("orderer.yaml", []byte("General:"))
	msptest.WantError(t, err, `variable ORDERER_GENERAL_LISTENPORT: General.ListenPort: "many"`)
}

func TestWaysToWriteTheSame(t *testing.T) {
	const plain = "General:\n  ListenPort: 8050\n  TLS:\n    Enabled: true\n"
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	var want *Config
	path := filepath.Join(t.TempDir(), "orderer.yaml")
	for _, text := range []string{
		plain, string(wide), "\uFEFF" + strings.ReplaceAll(plain, "\n", "\r\n"), "---\n" + plain + "---\n", strings.ToLower(plain),
		`{"General": {"ListenPort": "8050", "TLS": {"Enabled": "yes"}}}`,
		"General.ListenPort: 8050\nGeneral.TLS.Enabled: On",
		"x-base: &base {ListenPort: 1, TLS: {Enabled: true}}\nGeneral: {<<: *base, ListenPort: 8050}",
		plain + "  LocalMSPID:\n  MaxRecvMsgSize: 100\u00A0MiB\n  ConnectionTimeout: 0\nMetrics:\n",
	} {
		msptest.WantError(t, os.WriteFile(path, []byte(text), 0o600), "")
		got, err := Load(path)
		if msptest.WantError(t, err, ""); want == nil {
			want = got
		}
		if wantSettings(t, got, want); got.General.ListenPort != 8050 || !got.General.TLS.Enabled {
			t.Fatalf("%q gave %+v", text, got.General)
		}
	}
}

var mistakes = map[string]string{
	"General:\n\tListenPort: 1":   "line 2 is indented with a tab",
	"# nothing\n":                 "the file is empty",
	"General: {ListenPort:7050}":  "put a plain space after the colon",
	"- General":                   "line 1: the file must hold lines",
	"General: 7":                  "line 1: section General must hold lines",
	"General:\n  ListenPort:7050": "line 2: section General must hold lines",
	"General: {ListenPort: 1}\n---\nAdmin: {a: b}":     "a second YAML document",
	"General:\n  ListenPort: 1\n  listenport: 2":       `line 3: "listenport" is already set in line 2`,
	"General: {ListenPort: 1}\nGeneral.ListenPort: 2":  "line 2: General.ListenPort is already set in line 1",
	"General:\n  ListenPort: 70000":                    `line 2: General.ListenPort: "70000" is out of place; write a whole number from 0 to 65535`,
	"General: {ListenPort: [1, 2]}":                    "General.ListenPort: takes one value",
	"General: {TLS: {Enabled: maybe}}":                 `General.TLS.Enabled: "maybe" is not a truth value`,
	"General: {TLS: {ClientRootCAs: [{a: b}]}}":        "takes a list of paths",
	"General: {TLS: {ClientAuthRequierd: true}}":       "if you mean General.TLS.ClientAuthRequired",
	"General: {TLS: {MutualAuth: true}}":               "it would protect nothing",
	"General: {ClientAuthRequired: true}":              "if you mean General.TLS.ClientAuthRequired",
	"Genral: {ListenPort: 1}":                          "if you mean General,",
	"General: {Authentication: {TimeWindow: 15}}":      `"15" is not a length of time`,
	"General: {MaxRecvMsgSize: 1.5 MB}":                "is not a size",
	"General: {MaxRecvMsgSize: 2 GB}":                  "stay under 2 GB",
	"General: {BootstrapMethod: file}":                 "write none, and join channels with osnadmin",
	"General: {Cluster: {ListenPort: 1}}":              "set all four or none",
	"General: {Cluster: {ClientCertificate: a}}":       "set both or neither",
	"General: {BCCSP: {PKCS11: {KeyIDs: [{SKI: a}]}}}": "needs an SKI and an ID",
	"Metrics: {Provider: graphite}":                    "write one of disabled, prometheus, statsd",
	"Admin: {ListenAddress: 9443}":                     "write host:port",
	"Admin: {TLS: {Enabled: true}}":                    "Admin.TLS.ClientAuthRequired: whoever",
	"Admin.TLS: {Enabled: on, ClientAuthRequired: on}": "Admin.TLS.ClientRootCAs: no admin",
	"General: &a {<<: *a}":                             "over 10000 keys",
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range mistakes {
		_, err := fromText("/node/orderer.yaml", []byte(text))
		if err == nil || !strings.HasPrefix(err.Error(), `"/node/orderer.yaml": `) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want the file's name and %q", text, err, want)
		}
	}
}

func TestFind(t *testing.T) {
	given, working := t.TempDir(), t.TempDir()
	t.Chdir(working)
	t.Setenv("FABRIC_CFG_PATH", given)
	for _, want := range []string{filepath.Join(working, "orderer.yaml"), filepath.Join(given, "orderer.yml"), filepath.Join(given, "orderer.yaml")} {
		msptest.WantError(t, os.WriteFile(want, nil, 0o600), "")
		if got, err := Find(); got != want {
			t.Fatalf("found %q (%v); want %q", got, err, want)
		}
	}
	for _, wrong := range []string{"orderer.yaml", "missing"} {
		t.Setenv("FABRIC_CFG_PATH", filepath.Join(given, wrong))
		_, err := Find()
		msptest.WantError(t, err, "name the folder that holds orderer.yaml")
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(read(f, everyKey))
	for text := range mistakes {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		config, err := fromText("/node/orderer.yaml", text)
		if err != nil {
			msptest.WantError(t, err, `"/node/orderer.yaml": `)
			return
		}
		g := config.General
		if g.ListenPort < 1 || g.ListenPort > 65535 || g.MaxRecvMsgSize < 1 || config.Metrics.Statsd.WriteInterval <= 0 || !filepath.IsAbs(config.LedgerLocation) {
			t.Fatalf("accepted %+v", config)
		}
	})
}

func TestVariableNamedAfterASectionLeavesItInForce(t *testing.T) {
	text := string(read(t, everyKey))
	want := load(t, text)
	for _, name := range []string{"ORDERER_GENERAL_TLS", "ORDERER_ADMIN", "ORDERER_FILELEDGER"} {
		t.Setenv(name, "true")
		got := load(t, text)
		if wantSettings(t, got, want); !slices.Contains(got.Ignored, `"`+name+`"`) {
			t.Errorf("%s is not among the ignored %q", name, got.Ignored)
		}
	}
}
