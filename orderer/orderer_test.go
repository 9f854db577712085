package orderer

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// asOrderer makes the test binary an orderer.
const asOrderer = "TEST_AS_ORDERER"

func TestMain(m *testing.M) {
	if os.Getenv(asOrderer) != "" {
		os.Exit(Main(func(chain.Host) (chain.Consenter, error) { return &solo.Consenter{}, nil }))
	}
	m.Run()
}

func command(t *testing.T, site *fabrictest.Site, variable string, arguments ...string) *exec.Cmd {
	program, err := os.Executable()
	fabrictest.Must(t, err)
	command := exec.Command(program, arguments...)
	command.Env = site.Environment(append(strings.Fields(variable), asOrderer+"=1")...)
	return command
}

func wantExit(t *testing.T, command *exec.Cmd, code int, parts ...string) {
	t.Helper()
	output, _ := command.CombinedOutput()
	for _, part := range parts {
		if command.ProcessState.ExitCode() != code || !strings.Contains(string(output), part) || strings.Contains(string(output), "goroutine ") {
			t.Fatalf("want exit code %d, %q and no stack trace; got %v:\n%s", code, part, command.ProcessState, output)
		}
	}
}

func TestCommandLine(t *testing.T) {
	site := fabrictest.NewSite(t, netgen.Spec{})
	wantExit(t, command(t, site, "", "version"), 0, "orderer:\n Version: ")
	wantExit(t, command(t, site, "", "--help"), 0, "FABRIC_CFG_PATH")
	wantExit(t, command(t, site, "", "completion", "bash"), 0, "__start_orderer")
	wantExit(t, command(t, site, "", "--port"), 1, "unknown flag: --port", "orderer --help")
	wantExit(t, command(t, site, "", "begin"), 1, `no command "begin"`)
	wantExit(t, command(t, site, "FABRIC_LOGGING_SPEC=loud"), 1, "variable FABRIC_LOGGING_SPEC", "write a level")
	wantExit(t, command(t, site, "FABRIC_LOGGING_FORMAT=%{color:loud}"), 1, "variable FABRIC_LOGGING_FORMAT")
	wantExit(t, command(t, site, "ORDERER_GENERAL_LOCALMSPDIR=missing"), 1, "variable ORDERER_GENERAL_LOCALMSPDIR", site.Path("missing"))
	site.Write(t, "orderer.yaml", []byte("General:\n  ListenPort: high\n"))
	wantExit(t, command(t, site, "", "start"), 1, site.ConfigPath, "line 2: General.ListenPort", "write a whole number")
}

func TestLifeOfAProcess(t *testing.T) {
	site := fabrictest.NewSite(t, netgen.Spec{})
	first := command(t, site, "FABRIC_LOGGING_SPEC=orderer.deliver=debug:info")
	process := site.Start(t, first)
	site.Operate(t, fabrictest.Request{Path: "/logspec"}).Want(t, 200, "orderer.deliver=debug:info")
	site.Join(t, "a", site.Config)
	client := site.Connect(t, site.Client)
	client.Submit(t, fabrictest.Transaction(t, site.Client.Signer, "a", nil), common.Status_SUCCESS)

	wantExit(t, command(t, site, ""), 1, site.Path("data/rcanopus/lock"), "holds the lock")

	fabrictest.Must(t, first.Process.Signal(syscall.SIGUSR1))
	fabrictest.Await(t, func() error {
		log, err := os.ReadFile(site.Path("orderer.log"))
		if text := string(log); !strings.Contains(text, "Goroutines:") || strings.Contains(text, "[grpc]") || strings.Count(text, "no effect here: Consensus") != 1 {
			return fmt.Errorf("want the goroutines, the ignored key once, and nothing from gRPC; got %w:\n%s", err, log)
		}
		return nil
	})

	delivery := client.Seek(t, site.Client.Signer, "a", fabrictest.From(1))
	delivery.Block(t)
	fabrictest.Must(t, process.Stop())
	delivery.Want(t, 0, common.Status_SERVICE_UNAVAILABLE)

	site.Start(t, command(t, site, ""))
	site.Administer(t, fabrictest.Request{Path: fabrictest.ChannelsPath + "/a"}).Want(t, 200, `"status":"active","height":2`)
}
