package fabrictest

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// ChannelsPath is the root of the participation API.
const ChannelsPath = "/participation/v1/channels"

// Request is an HTTP request without its host.
type Request struct {
	// Method is GET if empty.
	Method, Path string
	Header       http.Header
	Body         []byte
}

// Reply is an HTTP response, read to its end.
type Reply struct {
	Status int
	Header http.Header
	Body   string
}

// Upload returns a request to ChannelsPath with one file.
func Upload(tb testing.TB, method, part string, content []byte) Request {
	tb.Helper()
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile(part, "file")
	Must(tb, err)
	_, err = file.Write(content)
	Must(tb, err)
	Must(tb, form.Close())
	return Request{Method: method, Path: ChannelsPath, Header: http.Header{"Content-Type": {form.FormDataContentType()}}, Body: body.Bytes()}
}

// Send makes the request on a new connection, over TLS unless config is nil. It follows no redirect.
func (r Request) Send(address string, config *tls.Config) (Reply, error) {
	scheme := "https://"
	if config == nil {
		scheme = "http://"
	}
	request, err := http.NewRequest(r.Method, scheme+address+r.Path, bytes.NewReader(r.Body))
	if err != nil {
		return Reply{}, err
	}
	if r.Header != nil {
		request.Header = r.Header
	}
	client := http.Client{
		Timeout: patience, Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, string(body)}, err
}

// Want ends the test unless the reply has the status, and each of the parts in its body.
func (r Reply) Want(tb testing.TB, status int, parts ...string) {
	tb.Helper()
	if r.Status != status {
		tb.Fatalf("got HTTP status %d, want %d; the body is %.500q", r.Status, status, r.Body)
	}
	for _, part := range parts {
		if !strings.Contains(r.Body, part) {
			tb.Fatalf("the body %.2000q lacks %q", r.Body, part)
		}
	}
}

// Administer sends a request to the admin port, as the orderer's admin.
func (s *Site) Administer(tb testing.TB, request Request) Reply {
	tb.Helper()
	reply, err := request.Send(s.AdminAddress, s.TLS(s.OrdererAdmins[0]))
	Must(tb, err)
	return reply
}

// Operate sends a request to the operations port.
func (s *Site) Operate(tb testing.TB, request Request) Reply {
	tb.Helper()
	reply, err := request.Send(s.OperationsAddress, nil)
	Must(tb, err)
	return reply
}

// GenesisOf returns the marshalled first block of a channel.
func GenesisOf(tb testing.TB, channel string, config *common.Config) []byte {
	tb.Helper()
	block, err := netgen.GenesisBlock(channel, config)
	Must(tb, err)
	return msptest.Marshal(block)
}

// Join makes the orderer join a new channel.
func (s *Site) Join(tb testing.TB, channel string, config *common.Config) {
	tb.Helper()
	s.Administer(tb, Upload(tb, http.MethodPost, "config-block", GenesisOf(tb, channel, config))).Want(tb, http.StatusCreated)
}

// AwaitAdmin waits until the admin port answers. It fails at once, with the reason, if ended is closed first.
func (s *Site) AwaitAdmin(tb testing.TB, ended <-chan struct{}, reason func() error) {
	tb.Helper()
	Await(tb, func() error {
		select {
		case <-ended:
			tb.Fatalf("the orderer ended: %v", reason())
		default:
		}
		_, err := Request{Path: ChannelsPath}.Send(s.AdminAddress, s.TLS(s.OrdererAdmins[0]))
		return err
	})
}

// Start runs an orderer process that logs to orderer.log, until the test ends.
func (s *Site) Start(tb testing.TB, command *exec.Cmd) *devnet.Process {
	tb.Helper()
	process, err := devnet.StartProcess(command, s.Path("orderer.log"))
	Must(tb, err)
	tb.Cleanup(func() {
		select {
		case <-process.Exited():
			if tb.Failed() {
				tb.Logf("the orderer had ended: %v", process.Reason())
			}
		default:
		}
		if err := process.Stop(); err != nil {
			tb.Error(fmt.Errorf("the orderer did not stop cleanly: %w", err))
		}
	})
	s.AwaitAdmin(tb, process.Exited(), process.Reason)
	return process
}
