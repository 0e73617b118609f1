.PHONY: test-ui

test-ui: ## Test the page of "shunt ui" in headless Chromium; SCREENSHOTS=FOLDER keeps pictures of it
	@scripts/need chromium:chromium /usr/share/fonts/truetype/dejavu:fonts-dejavu-core unshare:util-linux
	$(PLAIN) go test $(AS_ROOT) -tags ui -vet=off -count=1 -v $(TESTFLAGS) ./test/ui -screenshots '$(abspath $(SCREENSHOTS))'
