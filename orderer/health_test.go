package orderer

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestHealthCommand(t *testing.T) {
	site := fabrictest.NewSite(t, netgen.Spec{})
	wantExit(t, command(t, site, "", "health"), 1, site.OperationsAddress, "check that the node runs")
	wantExit(t, command(t, site, "ORDERER_OPERATIONS_LISTENADDRESS=127.0.0.1:0", "health"), 1, "ORDERER_OPERATIONS_LISTENADDRESS", "set one")

	settings := func(enabled bool, owner *netgen.Identity) string {
		return fmt.Sprintf(`ORDERER_OPERATIONS_TLS_ENABLED=%t ORDERER_OPERATIONS_TLS_CLIENTAUTHREQUIRED=%[1]t
			ORDERER_OPERATIONS_TLS_CERTIFICATE=%[2]s/server.crt ORDERER_OPERATIONS_TLS_PRIVATEKEY=%[2]s/server.key
			ORDERER_OPERATIONS_TLS_CLIENTROOTCAS=[%[2]s/ca.crt]`, enabled, site.Path(owner.TLSDir()))
	}
	for _, secure := range []bool{false, true} {
		process := site.Start(t, command(t, site, settings(secure, site.Nodes[0])))
		wantExit(t, command(t, site, settings(secure, site.Nodes[0]), "health"), 0, "healthy")
		if secure {
			wantExit(t, command(t, site, settings(secure, site.Peer), "health"), 1, "not this node's")
		}
		fabrictest.Must(t, process.Stop())
	}

	anyClient, _, _ := strings.Cut(settings(true, site.Nodes[0]), "ORDERER_OPERATIONS_TLS_CLIENTROOTCAS")
	anyClient = strings.Replace(anyClient, "REQUIRED=true", "REQUIRED=false", 1)
	process := site.Start(t, command(t, site, anyClient))
	wantExit(t, command(t, site, anyClient, "health"), 0, "healthy")
	fabrictest.Must(t, process.Stop())
}
