SCENARIO ?= scenarios/lab.toml
LAB ?= out/lab
# Further flags for `hopweave compose`.
LAB_FLAGS ?=
BUILD_FLAGS ?=

STAND_IN := hopweave/base
has-stand-in = $(shell docker image inspect $(STAND_IN) >/dev/null 2>&1 && echo yes)
BASE ?= $(if $(has-stand-in),$(STAND_IN),debian:bookworm-slim)
COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)

.PHONY: lab lab-results lab-down lab-base images soak

lab: install images ## Bring up the Compose lab: one container per gateway, and two controllers
	@$(MAKE) --no-print-directory lab-down
	$(HOPWEAVE) compose '$(SCENARIO)' --out '$(LAB)' $(LAB_FLAGS)
	cd '$(LAB)' && $(COMPOSE) up -d

lab-results: ## Copy the lab's results so far out of it, and show them
	cd '$(LAB)' && docker cp "$$($(COMPOSE) ps -a -q scorer)":/var/lib/hopweave/results .
	@cat '$(LAB)/results/summary.txt'

lab-down: ## Remove the lab's containers, networks and volumes
	@[ ! -f '$(LAB)/compose.yaml' ] || (cd '$(LAB)' && $(COMPOSE) down --volumes --remove-orphans)

lab-base: ## Make a stand-in for the base image, where none can be pulled
	$(if $(has-stand-in),@echo $(STAND_IN) exists,deploy/make-base $(STAND_IN))

images: ## Build the lab's images
	@for image in broker redis runtime compiled gateway controller device-sim; do \
	  echo "Building hopweave/$$image"; \
	  recipe="-f deploy/Dockerfile --target $$image --build-arg BASE=$(BASE)"; \
	  [ ! -d services/$$image ] || recipe="-f services/$$image/Dockerfile"; \
	  docker build --quiet $(BUILD_FLAGS) $$recipe --tag hopweave/$$image . || exit; \
	done

soak: install ## Check that memory and Redis's keys level off over a long run
	$(HOPWEAVE) bench --only soak --json
