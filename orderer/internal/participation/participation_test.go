package participation

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-lib-go/common/metrics/disabled"
	"github.com/hyperledger/fabric-lib-go/healthz"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/channels"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// FuzzUpload sends any form as a join and then as an update. Bad input is never the server's fault.
func FuzzUpload(f *testing.F) {
	const maxBodyBytes = 64 << 10
	flogging.ActivateSpec("fatal")
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1}}})
	fabrictest.Must(f, err)
	update := fabrictest.ComputeUpdate(f, "demo", network.Config, fabrictest.SetBatchTimeout("3s"))
	for _, seed := range []fabrictest.Request{
		fabrictest.Upload(f, "", "config-block", fabrictest.GenesisOf(f, "second", network.Config)),
		fabrictest.Upload(f, "", "config-block", make([]byte, maxBodyBytes)),
		fabrictest.Upload(f, "", "config-update-envelope", msptest.Marshal(fabrictest.UpdateDraft(f, update, network.OrdererAdmins[0].Signer).Sign(f))),
	} {
		f.Add(seed.Header.Get("Content-Type"), seed.Body)
	}
	f.Fuzz(func(t *testing.T, contentType string, body []byte) {
		store, err := channels.OpenStore(memfs.New(), "/data")
		fabrictest.Must(t, err)
		registry, err := channels.Open(channels.Options{
			Store: store, Consenter: &solo.Consenter{}, Signer: network.Nodes[0].Signer, Dialer: sourcetest.Dialer(network.Nodes[0]),
			Metrics: &disabled.Provider{}, Health: healthz.NewHealthHandler(),
		})
		fabrictest.Must(t, err)
		defer registry.Close()
		_, err = registry.Join(msptest.Marshal(network.Genesis))
		fabrictest.Must(t, err)
		for _, method := range []string{http.MethodPost, http.MethodPut} {
			request, reply := httptest.NewRequest(method, channelsPath, bytes.NewReader(body)), httptest.NewRecorder()
			request.Header.Set("Content-Type", contentType)
			NewHandler(registry, maxBodyBytes).ServeHTTP(reply, request)
			if reply.Code >= http.StatusInternalServerError || !json.Valid(reply.Body.Bytes()) {
				t.Fatalf("%s gave %d and %q", method, reply.Code, reply.Body)
			}
		}
	})
}
