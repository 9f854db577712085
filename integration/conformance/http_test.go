package conformance

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

type request = fabrictest.Request

// httpCase wants a status, a part of the body and, unless that is empty, a header as "Name: value".
type httpCase struct {
	name         string
	request      request
	status       int
	body, header string
}

func runHTTP(t *testing.T, send func(testing.TB, request) fabrictest.Reply, cases []httpCase) {
	for _, test := range cases {
		t.Run(test.name, func(t *testing.T) {
			reply := send(t, test.request)
			reply.Want(t, test.status, test.body)
			if name, want, _ := strings.Cut(test.header, ": "); reply.Header.Get(name) != want {
				t.Errorf("header %s is %q; want %q", name, reply.Header.Get(name), want)
			}
		})
	}
}

func TestParticipation(t *testing.T) {
	const root, failure = fabrictest.ChannelsPath, `{"error":"`
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		join := func(block []byte) request { return fabrictest.Upload(t, http.MethodPost, "config-block", block) }
		genesis := fabrictest.GenesisOf(t, "spare", s.Config)
		var wrongHash common.Block
		fabrictest.Must(t, proto.Unmarshal(genesis, &wrongHash))
		wrongHash.Header.DataHash[0]++
		ordinary := chain.NewBlock(0, nil, [][]byte{msptest.Marshal(fabrictest.Transaction(t, s.Client.Signer, "spare", nil))})
		runHTTP(t, s.Administer, []httpCase{
			{"empty list", request{Path: root}, 200, `{"systemChannel":null,"channels":null}`, "Cache-Control: no-store"},
			{"base", request{Path: "/participation/v1/"}, 302, "", "Location: " + root},
			{"unknown channel", request{Path: root + "/spare"}, 404, failure, ""},
			{"illegal name", request{Path: root + "/Spare"}, 400, failure, ""},
			{"remove an unknown channel", request{Method: http.MethodDelete, Path: root + "/spare"}, 404, failure, ""},
			{"join garbage", join(garbage), 400, failure, ""},
			{"join an empty file", join(nil), 400, failure, ""},
			{"join an ordinary block", join(msptest.Marshal(ordinary)), 400, failure, ""},
			{"join with a wrong data hash", join(msptest.Marshal(&wrongHash)), 400, failure, ""},
			{"join an illegal name", join(fabrictest.GenesisOf(t, "../spare", s.Config)), 400, failure, ""},
			{"join with another part name", fabrictest.Upload(t, http.MethodPost, "block", genesis), 400, failure, ""},
			{"join without a form", request{Method: http.MethodPost, Path: root, Header: http.Header{"Content-Type": {"text/plain"}}}, 400, failure, ""},
			{"join", join(genesis), 201, `{"name":"spare","url":"` + root + `/spare","consensusRelation":"consenter","status":"active","height":1}`, "Location: " + root + "/spare"},
			{"join again", join(genesis), 405, failure, "Allow: GET, DELETE"},
			{"list", request{Path: root}, 200, `"channels":[{"name":"spare","url":"` + root + `/spare"}]`, "Content-Type: application/json"},
			{"show", request{Path: root + "/spare"}, 200, `"status":"active","height":1}`, ""},
			{"other method on the list", request{Method: http.MethodDelete, Path: root}, 405, failure, "Allow: GET, POST, PUT"},
			{"other method on a channel", request{Method: http.MethodPost, Path: root + "/spare"}, 405, failure, "Allow: GET, DELETE"},
			{"other method on a block", request{Method: http.MethodDelete, Path: root + "/spare/blocks/0"}, 405, failure, "Allow: GET"},
			{"JSON not accepted", request{Path: root, Header: http.Header{"Accept": {"text/html"}}}, 406, failure, ""},
			{"block", request{Path: root + "/spare/blocks/0"}, 200, "spare", "Content-Type: application/octet-stream"},
			{"absent block", request{Path: root + "/spare/blocks/7"}, 404, failure, ""},
			{"block by another word", request{Path: root + "/spare/blocks/last"}, 400, failure, ""},
			{"block of an unknown channel", request{Path: root + "/other/blocks/0"}, 404, failure, ""},
			{"update with garbage", fabrictest.Upload(t, http.MethodPut, "config-update-envelope", garbage), 400, failure, ""},
			{"remove", request{Method: http.MethodDelete, Path: root + "/spare"}, 204, "", ""},
		})
		for name, user := range map[string]*netgen.Identity{"no certificate": nil, "a foreign certificate": s.Client} {
			if reply, err := (request{Path: root}).Send(s.AdminAddress, s.TLS(user)); err == nil {
				t.Errorf("a client with %s got %v", name, reply)
			}
		}
		t.Run("osnadmin", s.join(t).testOsnadmin)
		t.Run("a removed channel can be joined afresh", func(t *testing.T) {
			if s.stock {
				t.Skip("the stock orderer keeps the Raft log of a removed channel, and panics as it replays that")
			}
			s.Administer(t, request{Method: http.MethodDelete, Path: root + "/" + s.join(t).name}).Want(t, http.StatusNoContent)
			s.channels--
			s.join(t)
		})
		// Last, as it leaves the stock orderer hanging.
		update := msptest.Marshal(s.Update(t, "other", s.Config, fabrictest.SetBatchTimeout("21ms")))
		s.Administer(t, fabrictest.Upload(t, http.MethodPut, "config-update-envelope", update)).Want(t, http.StatusMethodNotAllowed, failure)
	})
}

func (c *channel) testOsnadmin(t *testing.T) {
	program, tls := stockProgram(t, "osnadmin"), c.Path(c.OrdererAdmins[0].TLSDir())
	osnadmin := func(want string, arguments ...string) {
		t.Helper()
		arguments = append(arguments, "-o", c.AdminAddress, "--ca-file", tls+"/ca.crt", "--client-cert", tls+"/client.crt", "--client-key", tls+"/client.key")
		output, err := exec.Command(program, append([]string{"channel"}, arguments...)...).CombinedOutput()
		if err != nil || !strings.Contains(string(output), want) {
			t.Fatalf("osnadmin channel %s should print %q; got %v:\n%s", arguments[0], want, err, output)
		}
	}
	osnadmin("Status: 201", "join", "-c", "second", "-b", c.Write(t, "second.block", fabrictest.GenesisOf(t, "second", c.Config)))
	osnadmin(`"name": "second"`, "list")
	osnadmin("Status: 204", "remove", "-c", "second")
	osnadmin(`"height": 2`, "list", "-c", c.name)

	edit := fabrictest.SetBatchTimeout("21ms")
	underSigned := fabrictest.UpdateDraft(t, fabrictest.ComputeUpdate(t, c.name, c.config, edit), c.Client.Signer).Sign(t)
	osnadmin("Status: 400", "update", "-c", c.name, "-e", c.Write(t, "update", msptest.Marshal(underSigned)))
	update := c.Update(t, c.name, c.config, edit)
	osnadmin("Status: 201", "update", "-c", c.name, "-e", c.Write(t, "update", msptest.Marshal(update)))
	c.wantConfig(t, update)
	c.order(t)
	for which, number := range map[string]uint64{"oldest": 0, "1": 1, "config": 2, "newest": 3} {
		osnadmin("Status: 200", "fetch", "-c", c.name, "--blockID", which, "--outputfile", c.Path("fetched"))
		raw, err := os.ReadFile(c.Path("fetched"))
		fabrictest.Must(t, err)
		var block common.Block
		fabrictest.Must(t, proto.Unmarshal(raw, &block))
		if fabrictest.Must(t, chain.CheckBlock(&block)); block.Header.Number != number {
			t.Errorf("fetching %s gave block %d; want %d", which, block.Header.Number, number)
		}
	}
}

func TestOperations(t *testing.T) {
	onBoth(t, netgen.Spec{}, func(t *testing.T, s *subject) {
		c := s.join(t)
		c.wantVerdict(t, signedBy(stranger).apply(t, c.draft()), forbidden)
		put := func(body string) request {
			return request{Method: http.MethodPut, Path: "/logspec", Body: []byte(body)}
		}
		runHTTP(t, s.Operate, []httpCase{
			{"health", request{Path: "/healthz"}, 200, `{"status":"OK","time":"`, ""},
			{"POST health", request{Method: http.MethodPost, Path: "/healthz"}, 405, "", ""},
			{"version", request{Path: "/version"}, 200, `","Version":"`, "Content-Type: application/json"},
			{"POST version", request{Method: http.MethodPost, Path: "/version"}, 400, `{"Error":"`, ""},
			{"log spec", request{Path: "/logspec"}, 200, `{"spec":"info"}`, ""},
			{"bad log spec", put(`{"spec":"loud"}`), 400, `{"error":"`, ""},
			{"bad JSON", put(`{`), 400, `{"error":"`, ""},
			{"POST log spec", request{Method: http.MethodPost, Path: "/logspec"}, 400, `{"error":"`, ""},
			{"new log spec", put(`{"spec":"warning"}`), 204, "", ""},
			{"new log spec read back", request{Path: "/logspec"}, 200, `{"spec":"warn"}`, ""},
			{"unknown path", request{Path: "/other"}, 404, "", ""},
		})
		health, err := grpc_health_v1.NewHealthClient(c.client.Conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: orderer.AtomicBroadcast_ServiceDesc.ServiceName})
		if err != nil || health.Status != grpc_health_v1.HealthCheckResponse_SERVING {
			t.Errorf("the gRPC health service says %v, %v", health, err)
		}
		for _, series := range []string{
			`broadcast_processed_count{channel="channel1",status="SUCCESS",type="ENDORSER_TRANSACTION"} 2`,
			`broadcast_processed_count{channel="channel1",status="FORBIDDEN",type="ENDORSER_TRANSACTION"} 1`,
			`broadcast_validate_duration_count{channel="channel1",status="FORBIDDEN",type="ENDORSER_TRANSACTION"} 1`,
			`broadcast_enqueue_duration_count{channel="channel1",status="SUCCESS",type="ENDORSER_TRANSACTION"} 2`,
			`deliver_streams_opened 2`,
			`deliver_requests_received{channel="channel1",data_type="block",filtered="false"} 2`,
			`deliver_blocks_sent{channel="channel1",data_type="block",filtered="false"} 2`,
			`deliver_requests_completed{channel="channel1",data_type="block",filtered="false",success="true"} 2`,
			`ledger_blockchain_height{channel="channel1"} 3`,
			`participation_status{channel="channel1"} 1`,
			`participation_consensus_relation{channel="channel1"} 1`,
			`grpc_server_stream_requests_received{method="Deliver",service="orderer_AtomicBroadcast"} 2`,
			`grpc_comm_conn_opened `, `fabric_version{version="`, `logging_entries_written{level="info"}`,
		} {
			// A metric may be counted just after the answer that it counts.
			fabrictest.Await(t, func() error {
				if !strings.Contains(s.Operate(t, request{Path: "/metrics"}).Body, "\n"+series) {
					return fmt.Errorf("/metrics lacks %s", series)
				}
				return nil
			})
		}
	})
}
