package server

import (
	"encoding/hex"
	"net/http"
	"testing"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/status"
)

func TestImpairedChannelIsReportedUntilAnAdminResumesIt(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	resume := fabrictest.Request{Method: http.MethodPost, Path: "/rcanopus/v1/channels/a/resume"}
	n.Administer(t, resume).Want(t, http.StatusConflict, "waits for nothing")
	n.Administer(t, fabrictest.Request{Method: http.MethodPost, Path: "/rcanopus/v1/channels/b/resume"}).Want(t, http.StatusNotFound)

	n.consenter.Chain("a").Await("node 4")
	n.submit(t, "a", success)
	n.Administer(t, fabrictest.Request{Path: resume.Path}).Want(t, http.StatusMethodNotAllowed)
	n.Operate(t, resume).Want(t, http.StatusNotFound)
	if reply, err := resume.Send(n.AdminAddress, n.TLS(nil)); err == nil {
		t.Errorf("a client without a certificate got %v", reply)
	}
	n.health(t).Want(t, http.StatusServiceUnavailable, "it waits for node 4")
	genesis := n.client.Seek(t, n.Client.Signer, "a", stored(1)).Block(t).Header.PreviousHash
	n.Operate(t, fabrictest.Request{Path: status.Path}).Want(t, http.StatusOK, `"degraded"`, `"impairment"`, "it waits for node 4", hex.EncodeToString(genesis))

	n.Administer(t, resume).Want(t, http.StatusOK, `"awaited":"node 4"`)
	n.health(t).Want(t, http.StatusOK)
}
