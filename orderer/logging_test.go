package orderer

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

func TestLogIsColouredOnlyOnADeviceOrOnRequest(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	fabrictest.Must(t, err)
	defer file.Close()
	reader, pipe, err := os.Pipe()
	fabrictest.Must(t, err)
	defer reader.Close()
	defer pipe.Close()
	device, err := os.Open(os.DevNull)
	fabrictest.Must(t, err)
	defer device.Close()

	const plain = `^[\d :.-]{23} \S+ [\da-f]{4,} INFO \[test\] \S+ -> hello\n$`
	for _, test := range []struct {
		configured string
		out        *os.File
		wanted     string
	}{
		{"", file, plain},
		{"", pipe, plain},
		{"", device, `^\x1b\[34m.* -> hello\n$`},
		{"%{color}%{message}", file, `^\x1b\[34mhello\n$`},
	} {
		var line bytes.Buffer
		logging, err := flogging.New(flogging.Config{Format: logFormat(test.configured, test.out), LogSpec: "info", Writer: &line})
		fabrictest.Must(t, err)
		if logging.Logger("test").Info("hello"); !regexp.MustCompile(test.wanted).Match(line.Bytes()) {
			t.Errorf("format %q on %s gives %q, want %s", test.configured, test.out.Name(), &line, test.wanted)
		}
	}
}
