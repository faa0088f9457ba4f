# `make help` lists the targets.

VERSION := $(shell sed -n 's/^const version = "\(.*\)"/\1/p' cmd/udptund/version.go)
ARCHES ?= amd64 arm64
DIST ?= dist
FUZZTIME ?= 1m

# The tools are pinned here, so that their many dependencies stay out of go.mod.
LINT_VERSION := v2.15.0
NFPM_VERSION := v2.48.0
APIDIFF_VERSION := v0.0.0-20261211212107-2c960c75c82f
LINT := bin/golangci-lint-$(LINT_VERSION)/golangci-lint
NFPM := bin/nfpm-$(NFPM_VERSION)/nfpm
APIDIFF := bin/apidiff-$(APIDIFF_VERSION)/apidiff

TEST_PACKAGES := bird2 crun ethtool git iproute2 nftables openvswitch-switch podman prometheus systemd tcpdump tshark
BENCH_PACKAGES := git iperf3
VM_PACKAGES := kmod qemu-system-x86 systemd xz-utils
BPF_PACKAGES := clang-14 libbpf-dev llvm-14

# The concurrent core, whose tests need no root.
CORE := ./internal/datapath/socket ./internal/health ./internal/path ./internal/path/diagnose
# Simulations of logic that has no goroutines, which the race detector would only slow down.
SIMULATIONS := ./keepalive $(addprefix ./internal/path/,detect failover loss probing roaming survey)
# The tests on fake hosts that simulate so much time that the race detector would add minutes.
LONG_FAKE_TESTS := ^TestFake(RandomWorlds|IdleBackup|ReloadLosesTraffic|UplinkThatLoses|HubValidates|Recordings|SearchFor)
# The end-to-end tests that also run on a daemon built with the race detector.
RACE_TESTS := e2e/address_test.go e2e/probe_test.go e2e/reload_test.go e2e/verdict_test.go

STATIC_BUILD := CGO_ENABLED=0 go build -trimpath -ldflags=-s
GO_TEST := go test -exec $(CURDIR)/scripts/as-root
USER_TEST := go test -exec $(CURDIR)/scripts/as-user -count=1

.PHONY: build help test unit core core-race simulations e2e e2e-race guard vmtest lint generate fuzz bench soak package clean test-packages bpf-packages vm-packages frr tools apidiff-path
.NOTPARALLEL:

build: ## Build the static binary bin/udptund
	$(STATIC_BUILD) -o bin/udptund ./cmd/udptund

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-10s %s\n", $$1, $$2 }' Makefile

test: core unit e2e e2e-race ## Install the Debian packages that the tests lack, and run every test

core: ## As an ordinary user, test the concurrent core with the race detector, and run the simulations
	$(MAKE) --no-print-directory core-race & \
		$(MAKE) --no-print-directory simulations; status=$$?; \
		wait $$! && exit $$status

# All timers of a synctest bubble share one context of the race detector, which crashes if two threads run them at once. Hence -cpu 1.
core-race:
	CGO_ENABLED=1 $(USER_TEST) -race $(filter-out ./internal/path,$(CORE))
	CGO_ENABLED=1 $(USER_TEST) -race -cpu 1 ./internal/path
	CGO_ENABLED=1 $(USER_TEST) -race -cpu 1 -run ^TestFake -skip '$(LONG_FAKE_TESTS)' ./tunnel

simulations:
	$(USER_TEST) $(SIMULATIONS)
	$(USER_TEST) -run '$(LONG_FAKE_TESTS)' ./tunnel

unit: test-packages ## Run the other unit tests as root, with the race detector
	CGO_ENABLED=1 $(GO_TEST) -race -skip ^TestFake $$(go list ./... | grep -v /e2e | grep -vxF "$$(go list $(CORE) $(SIMULATIONS))")

e2e: test-packages frr $(NFPM) $(APIDIFF) ## Run the end-to-end tests, in network namespaces
	$(GO_TEST) -count=1 -timeout 20m ./e2e/...

e2e-race: test-packages ## Run the reload, address, fallback and probe tests on a race-built daemon
	tests=$$(sed -n 's/^func \(Test[A-Za-z0-9_]*\).*/\1/p' $(RACE_TESTS)) && \
		$(GO_TEST) -count=1 -run "^($$(echo $$tests | tr ' ' '|'))$$" ./e2e -race-daemon -parallel 8

guard: $(APIDIFF) ## Run only the end-to-end tests that hold this tree to its releases
	$(GO_TEST) -count=1 -run '^TestRelease' ./e2e

vmtest: vm-packages ## Run the tests on stock Debian kernels under QEMU; ARGS=-help lists the choices
	rm -rf bin/vmtest
	$(MAKE) --no-print-directory package ARCHES=amd64 DIST=bin/vmtest
	go run -exec $(CURDIR)/scripts/as-root ./vmtest -deb bin/vmtest/*.deb -nfpm $(abspath $(NFPM)) $(ARGS)

lint: $(LINT) ## Check go.mod, and run go vet and golangci-lint
	go mod tidy -diff
	go vet -tags vmtest ./...
	GOOS=windows go build ./integrity ./keepalive ./pathprobe # pure logic, which must stay portable
	$(LINT) run ./...

generate: bpf-packages ## Compile the eBPF programs into the committed object
	go generate ./...

fuzz: ## Run every fuzzer for FUZZTIME (1m)
	scripts/fuzz $(FUZZTIME)

bench: build ## Measure every figure of docs/performance.md, in over an hour; ARGS=-help lists the choices
	@scripts/install-packages $(BENCH_PACKAGES)
	go run -exec $(CURDIR)/scripts/as-root ./internal/lab/bench $(ARGS)

soak: build ## Run checked traffic under random faults for 10 minutes; ARGS='-duration 2m' for less
	go run -exec $(CURDIR)/scripts/as-root ./internal/lab/soak $(ARGS)

package: $(NFPM) ## Build static binaries, .deb and .rpm for ARCHES (amd64 arm64) in dist/
	mkdir -p $(DIST)/share
	$(STATIC_BUILD) -o $(DIST)/share/udptund ./cmd/udptund
	set -e; for shell in bash fish zsh; do $(DIST)/share/udptund completion $$shell >$(DIST)/share/completion.$$shell; done
	sed 's/@VERSION@/$(VERSION)/' packaging/udptund.8 | gzip -9n >$(DIST)/share/udptund.8.gz
	set -e; for arch in $(ARCHES); do \
		GOARCH=$$arch $(STATIC_BUILD) -o $(DIST)/udptund-linux-$$arch ./cmd/udptund; \
		for format in deb rpm; do \
			ARCH=$$arch VERSION=$(VERSION) DIST=$(DIST) $(NFPM) package -f packaging/nfpm.yaml -p $$format -t $(DIST); \
		done; \
	done
	rm -r $(DIST)/share

clean: ## Remove bin/ and dist/
	rm -rf bin dist

test-packages:
	@scripts/install-packages $(TEST_PACKAGES)

bpf-packages:
	@scripts/install-packages $(BPF_PACKAGES)

vm-packages:
	@scripts/install-packages $(VM_PACKAGES)

frr:
	@scripts/as-root scripts/fetch-debian frr >/dev/null

tools: $(LINT) $(NFPM) $(APIDIFF)

apidiff-path: $(APIDIFF)
	@echo $(abspath $<)

$(LINT):
	GOBIN=$(abspath $(@D)) go install -ldflags=-s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

$(NFPM):
	GOBIN=$(abspath $(@D)) go install -ldflags=-s github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

$(APIDIFF):
	GOBIN=$(abspath $(@D)) go install -ldflags=-s golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
