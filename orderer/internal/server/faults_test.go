package server

import (
	"bytes"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func bestEffort(from uint64) *orderer.SeekInfo {
	info := stored(from)
	info.ErrorResponse = orderer.SeekInfo_BEST_EFFORT
	return info
}

// waiting has a Broadcast stream and a Deliver stream wait on a channel, until the returned function wants them refused.
func (n *node) waiting(t *testing.T, channel string) (wantRefused func()) {
	running := n.hold(channel)
	wantAnswers := n.send(t, n.transactions(t, channel, 2, 10)...)
	awaitHeld(t, running, 2)
	delivery := n.client.Seek(t, n.Client.Signer, channel, fabrictest.From(0))
	delivery.Block(t)
	return func() {
		t.Helper()
		wantAnswers(unavailable)
		delivery.Want(t, 0, unavailable)
	}
}

func TestChainThatCannotCommit(t *testing.T) {
	const reason = "no quorum can be reached"
	n := newNode(t, netgen.Spec{}).start(t, "a", "b")
	wantRefused := n.waiting(t, "a")
	running := n.consenter.Chain("a")
	running.SetFault(errors.New(reason))
	wantRefused()
	n.submit(t, "a", unavailable, reason)
	update := n.Update(t, "a", n.Config, fabrictest.SetBatchTimeout("2s"))
	n.client.Submit(t, update, unavailable)
	n.Administer(t, fabrictest.Upload(t, http.MethodPut, "config-update-envelope", msptest.Marshal(update))).Want(t, http.StatusServiceUnavailable, reason)
	n.client.Seek(t, n.Client.Signer, "a", stored(0)).Want(t, 0, unavailable)
	n.client.Seek(t, n.Client.Signer, "a", bestEffort(0)).Want(t, 1, common.Status_NOT_FOUND)
	n.health(t).Want(t, http.StatusServiceUnavailable, `"failed_checks":[{"component":"channel/a","reason":"`+reason+`"}]`)
	n.submit(t, "b", success)

	running.SetFault(nil)
	running.Release()
	n.submit(t, "a", success)
	n.client.Seek(t, n.Client.Signer, "a", stored(0)).Want(t, 2, common.Status_NOT_FOUND)
	n.health(t).Want(t, http.StatusOK)
}

func TestStopAnswersWhoeverWaits(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	wantRefused := n.waiting(t, "a")
	n.stop()
	wantRefused()
}

func TestRemovalEndsStreamsAndAllowsANewJoin(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	wantRefused := n.waiting(t, "a")
	n.Administer(t, fabrictest.Request{Method: http.MethodDelete, Path: fabrictest.ChannelsPath + "/a"}).Want(t, http.StatusNoContent)
	wantRefused()
	n.submit(t, "a", common.Status_BAD_REQUEST, "has not joined")
	n.health(t).Want(t, http.StatusOK)
	n.Join(t, "a", n.Config)
	n.submit(t, "a", success)
}

// damage changes a byte of a channel's block file, at the first place where it holds text.
func (n *node) damage(t *testing.T, channel, text string) (file string) {
	paths, err := filepath.Glob(n.Path("data/rcanopus/ledgers", channel, "*"))
	fabrictest.Must(t, err)
	for _, path := range paths {
		if content, _ := os.ReadFile(path); bytes.Contains(content, []byte(text)) {
			content[bytes.Index(content, []byte(text))]++
			fabrictest.Must(t, os.WriteFile(path, content, 0o600))
			return filepath.Base(path)
		}
	}
	t.Fatalf("none of %q holds %q", paths, text)
	return ""
}

func TestDamagedLedgerStopsOnlyItsChannel(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a", "b")
	n.submit(t, "a", success)
	n.stop()
	file := n.damage(t, "a", "BatchTimeout")
	n.start(t)

	n.submit(t, "a", unavailable, file, "offset", "restore")
	n.client.Seek(t, n.Client.Signer, "a", bestEffort(0)).Want(t, 0, unavailable)
	n.health(t).Want(t, http.StatusServiceUnavailable, "channel/a", file)
	n.Administer(t, fabrictest.Request{Path: fabrictest.ChannelsPath + "/a"}).Want(t, http.StatusOK, `"status":"failed"`)
	n.Administer(t, fabrictest.Request{Path: fabrictest.ChannelsPath + "/a/blocks/0"}).Want(t, http.StatusServiceUnavailable, file)
	n.submit(t, "b", success)

	n.Administer(t, fabrictest.Request{Method: http.MethodDelete, Path: fabrictest.ChannelsPath + "/a"}).Want(t, http.StatusNoContent)
	n.Join(t, "a", n.Config)
	n.health(t).Want(t, http.StatusOK)
}

func TestDamagedBlockIsNeverServed(t *testing.T) {
	n := newNode(t, netgen.Spec{}).start(t, "a")
	for _, text := range []string{"first", "second", "third"} {
		n.client.Submit(t, fabrictest.Transaction(t, n.Client.Signer, "a", []byte(strings.Repeat(text, 3))), success)
	}
	n.stop() // for an empty cache
	n.start(t)
	file := n.damage(t, "a", "secondsecond")

	n.client.Seek(t, n.Client.Signer, "a", stored(0)).Want(t, 2, unavailable)
	n.health(t).Want(t, http.StatusServiceUnavailable, "channel/a", file, "offset")
	n.Administer(t, fabrictest.Request{Path: fabrictest.ChannelsPath + "/a/blocks/2"}).Want(t, http.StatusInternalServerError, file, "offset", "restore")
	n.client.Seek(t, n.Client.Signer, "a", stored(3)).Want(t, 1, common.Status_NOT_FOUND)
	n.submit(t, "a", success)
}
