# "make help" lists the targets. Only Go and make are needed to build, test and demo.

GO      ?= go
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo development)
# TAGS=pkcs11 adds hardware tokens, and needs a C compiler.
TAGS     ?=
SKIP     ?=
FUZZTIME ?= 10s
SEEDS    ?= 5000
FIRST    ?= 1
SEED     ?= 0
# 0 is one for each core.
JOBS     ?= 0
# SIMFLAGS go to the simulation's test program.
SIMFLAGS ?=
SHARE    ?= 1/1
BENCH    ?= .
RUNS     ?= 3
# Of targets, curves and scale: see docs/performance.md.
MEASURE  ?= targets
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
IMAGE     ?= rcanopus-orderer
NET       ?= compose-net
# NET_FLAGS go to "rcanopus compose" when NET is first written.
NET_FLAGS ?= --topology 3x4x1
COMPOSE   ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)

TOOLS := bin/tools
LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint

SIMULATION := ./consensus/internal/sim
# The packages whose own tests run goroutines against each other.
CONCURRENT ?= ./consensus/internal/transport ./consensus/internal/superleaf ./consensus/internal/seat \
	./consensus/internal/simnet ./internal/ledger ./internal/devnet/... ./orderer/... ./client
RACE_SEEDS ?= 20

.PHONY: build test demo lint linter race proto fuzz model replay soak mutants bench bench-faults dist image up down clean help

build: ## Build orderer and rcanopus into bin/
	$(GO) build -tags '$(TAGS)' -ldflags '-X github.com/rcanopus/rcanopus/internal/version.Version=$(VERSION)' -o bin/ ./cmd/...

# Go's test cache does not see the sources of the programs that integration/ builds.
# The containers run last: two large networks at once starve a small machine.
test: ## Run all tests but those matching SKIP; with FABRIC_BIN, also those against stock Fabric
	$(GO) test -count 1 -timeout 40m -skip '$(SKIP)' $$($(GO) list ./... | grep -v '/integration/containers$$')
	$(GO) test -count 1 -timeout 40m -skip '$(SKIP)' ./integration/containers

demo: build ## Order transactions in three regions and compare the ledgers
	@bin/rcanopus demo

linter: $(GOLANGCI_LINT)

lint: linter ## Lint all code and tests
	$(GOLANGCI_LINT) run ./...

# On one CPU: Go 1.26 runs the due timers of a synctest bubble in one race context, and crashes
# if two threads do so at once (golang/go#78156). The detector needs no parallelism to find a race.
race: ## Run the concurrent packages and RACE_SEEDS simulations under the race detector
	$(GO) test -race -cpu 1 -short -timeout 30m $(CONCURRENT)
	$(GO) test -race -cpu 1 -timeout 30m $(SIMULATION) -run '^TestSeeds$$' -seeds $(RACE_SEEDS)

proto: ## Generate Go from the .proto files; needs protoc
	GOBIN='$(CURDIR)/$(TOOLS)' $(GO) install google.golang.org/protobuf/cmd/protoc-gen-go
	GOBIN='$(CURDIR)/$(TOOLS)' $(GO) install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.5.1
	protoc --plugin='$(TOOLS)/protoc-gen-go' --go_out=. --go_opt=paths=source_relative \
		--plugin='$(TOOLS)/protoc-gen-go-grpc' --go-grpc_out=. --go-grpc_opt=paths=source_relative $$(git ls-files -co --exclude-standard '*.proto')

fuzz: ## Run every fuzz target for FUZZTIME
	GO='$(GO)' scripts/fuzz.sh $(FUZZTIME)

model: ## Check the protocol's model; needs spin and a C compiler
	model/check.sh

replay: ## Print the whole trace of SEED or of the simulation TEST, the same every time; DEBUG=1 adds every message
	@$(GO) run ./scripts/simulate -seed '$(SEED)' -test '$(TEST)' $(if $(DEBUG),-debug) -- $(SIMFLAGS)

soak: ## Simulate SEEDS random fault plans from seed FIRST, JOBS at once; traces of failures go to bin/soak/
	@$(GO) run ./scripts/simulate -seeds $(SEEDS) -first $(FIRST) -jobs $(JOBS) -- $(SIMFLAGS)

mutants: ## Plant the bugs in scripts/mutants/ that match ONLY, or a SHARE such as 1/3, and check that a test catches each
	@$(GO) run ./scripts/mutants -only '$(value ONLY)' -share '$(SHARE)' -jobs $(JOBS)

bench: build ## Measure speed and cost, RUNS times, for experiments matching MEASURE; with FABRIC_BIN, beside stock Fabric
	$(GO) run ./integration/perf -run '$(MEASURE)' -runs $(RUNS) $(BENCHFLAGS)

bench-faults: ## Measure real processes under SIGKILL and full load: the worst of RUNS, for benchmarks matching BENCH
	$(GO) test -timeout 0 ./integration -run '^$$' -bench '$(BENCH)' -benchtime $(RUNS)x

dist: ## Build release archives for PLATFORMS, with checksums, into dist/
	GO='$(GO)' scripts/dist.sh '$(VERSION)' $(PLATFORMS)

image: ## Build the Docker image IMAGE; needs no registry
	CGO_ENABLED=0 GOOS=linux $(GO) build -trimpath -ldflags '-s -w -X github.com/rcanopus/rcanopus/internal/version.Version=$(VERSION)' -o bin/image/ ./cmd/...
	docker/build.sh bin/image '$(IMAGE)'

up: image ## Run three regions in Docker from the folder NET, and wait until they order
	test -f '$(NET)/compose.yaml' || CGO_ENABLED=0 $(GO) run -trimpath ./cmd/rcanopus compose --dir '$(NET)' --image '$(IMAGE)' $(NET_FLAGS)
	cd '$(NET)' && $(COMPOSE) up -d && $(COMPOSE) run --rm --no-deps -T join

down: ## Remove that network's containers; its keys and ledgers stay
	cd '$(NET)' && $(COMPOSE) down

clean: ## Remove bin/
	rm -rf bin

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-13s %s\n", $$1, $$2 }' Makefile

$(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint:
	GOBIN='$(CURDIR)/$(@D)' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
