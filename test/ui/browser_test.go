//go:build ui

package ui

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"shunt/test/harness"
)

var screenshots = flag.String("screenshots", "", "a `folder` for pictures of the page")

// onlyDejaVu is a fontconfig file, given a folder for its cache. Few fonts are wider.
const onlyDejaVu = `<fontconfig><dir>/usr/share/fonts/truetype/dejavu</dir><cachedir>%s/fonts</cachedir>
<match><edit name="family" mode="append_last"><string>DejaVu Sans</string></edit></match></fontconfig>`

// planted is the text of an exception that a test causes.
const planted = "a planted fault"

type object = map[string]any

// browser is one tab of Chromium, driven by its DevTools protocol over a pair of pipes.
type browser struct {
	t        *testing.T
	commands *os.File
	pipe     *os.File
	messages *bufio.Reader
	serial   int
	session  string
	// base is the page's URL, below which every request must be.
	base string
	// offline excuses failed requests, while the server is meant to be away.
	offline bool
}

// browse opens a page from within the node's network, which has no way out.
func browse(t *testing.T, n *harness.Node, url string) *browser {
	theirCommands, commands, err := os.Pipe()
	harness.Must(t, err)
	pipe, theirMessages, err := os.Pipe()
	harness.Must(t, err)
	cmd := exec.Command("chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+filepath.Join(n.Dir, "chromium"),
		"--no-sandbox", // It has none for root.
		"--log-level=3", "--no-first-run", "--no-proxy-server", "--disable-gpu", "--disable-dev-shm-usage", "--disable-extensions", "--hide-scrollbars",
		"--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "about:blank")
	cmd.ExtraFiles, cmd.Env = []*os.File{theirCommands, theirMessages}, []string{"HOME=" + n.Dir, "TMPDIR=" + n.Dir}
	// What fits its box must not depend on the machine's fonts. Pictures get the best that it has.
	if *screenshots == "" {
		fonts := filepath.Join(n.Dir, "fonts.conf")
		harness.Must(t, os.WriteFile(fonts, fmt.Appendf(nil, onlyDejaVu, n.Dir), 0o644))
		cmd.Env = append(cmd.Env, "FONTCONFIG_FILE="+fonts)
	}
	n.Spawn(cmd)
	_, _ = theirCommands.Close(), theirMessages.Close()
	t.Cleanup(func() { _, _ = commands.Close(), pipe.Close() })

	b := &browser{t: t, commands: commands, pipe: pipe, messages: bufio.NewReader(pipe), base: url}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", object{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", object{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Page", "Runtime", "Log", "Network"} {
		b.call(domain+".enable", nil, nil)
	}
	b.call("Emulation.setFocusEmulationEnabled", object{"enabled": true}, nil)
	b.resize(1280, "light")
	b.call("Page.navigate", object{"url": url}, nil)
	b.await("#health", "Steering")
	return b
}

// call carries out a command, and judges the events that come before its result.
func (b *browser) call(method string, params object, result any) {
	b.t.Helper()
	b.serial++
	text, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  object `json:"params,omitempty"`
	}{b.serial, b.session, method, params})
	harness.Must(b.t, err)
	_, err = b.commands.Write(append(text, 0))
	harness.Must(b.t, err)
	harness.Must(b.t, b.pipe.SetReadDeadline(time.Now().Add(2*harness.Patience)))
	for {
		var message struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		text, err := b.messages.ReadBytes(0)
		harness.Must(b.t, err)
		harness.Must(b.t, json.Unmarshal(text[:len(text)-1], &message))
		switch {
		case message.ID != b.serial:
			b.judge(message.Method, message.Params)
		case message.Error != nil:
			b.t.Fatalf("%s: %s", method, message.Error)
		case result == nil:
			return
		default:
			harness.Must(b.t, json.Unmarshal(message.Result, result))
			return
		}
	}
}

// judge fails the test for a request to anywhere else, for a dialog, and for anything on the console.
func (b *browser) judge(event string, params json.RawMessage) {
	var details struct {
		Request struct{ URL string }
		Entry   struct{ Source string }
	}
	_ = json.Unmarshal(params, &details) // Other events have other shapes.
	switch event {
	case "Network.requestWillBeSent":
		if !strings.HasPrefix(details.Request.URL, b.base) {
			b.t.Errorf("the page asked for %s", details.Request.URL)
		}
	case "Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Page.javascriptDialogOpening":
		if (!b.offline || details.Entry.Source != "network") && !strings.Contains(string(params), planted) {
			b.t.Errorf("%s: %s", event, params)
		}
	}
}

// evaluate returns the value of an expression, in which each %s is a text as a literal.
func evaluate[T any](b *browser, format string, texts ...string) T {
	b.t.Helper()
	var literals []any
	for _, text := range texts {
		literal, _ := json.Marshal(text)
		literals = append(literals, literal)
	}
	var answer struct {
		Result           struct{ Value T }
		ExceptionDetails json.RawMessage
	}
	b.call("Runtime.evaluate", object{"expression": fmt.Sprintf(format, literals...), "returnByValue": true, "awaitPromise": true}, &answer)
	if answer.ExceptionDetails != nil {
		b.t.Fatalf("%s: %s", format, answer.ExceptionDetails)
	}
	return answer.Result.Value
}

// text returns a line for each element in view that a selector finds, with single spaces between its words.
func (b *browser) text(selector string) string {
	b.t.Helper()
	return evaluate[string](b, `[...document.querySelectorAll(%s)].filter((e) => e.checkVisibility()).map((e) => e.innerText.replace(/\s+/g, ' ').trim()).join('\n')`, selector)
}

// await waits until the text of a selector matches all the patterns at once, and returns it.
func (b *browser) await(selector string, patterns ...string) (text string) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		time.Sleep(100 * time.Millisecond) // Each look costs a layout.
		text = b.text(selector)
		for _, pattern := range patterns {
			if !regexp.MustCompile(pattern).MatchString(text) {
				return fmt.Errorf("%s does not match %s:\n%s", selector, pattern, text)
			}
		}
		return nil
	})
	return text
}

// press sends a key, which is Tab or Enter.
func (b *browser) press(key string) {
	b.t.Helper()
	event := map[string]object{"Tab": {"windowsVirtualKeyCode": 9}, "Enter": {"windowsVirtualKeyCode": 13, "text": "\r"}}[key]
	event["key"] = key
	for _, event["type"] = range []string{"keyDown", "keyUp"} {
		b.call("Input.dispatchKeyEvent", event, nil)
	}
}

// focus waits for an element in view that has a text, and gives it the focus.
func (b *browser) focus(selector, text string) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		const script = `{ const e = [...document.querySelectorAll(%s)].find((e) => e.checkVisibility() && e.textContent.includes(%s)); e?.focus(); e === document.activeElement }`
		return harness.Unless(evaluate[bool](b, script, selector, text), "no %s with %q takes the focus", selector, text)
	})
}

// use follows a link or presses a button, by the keyboard.
func (b *browser) use(text string) {
	b.t.Helper()
	b.focus("a, button", text)
	evaluate[bool](b, `{
		const { href = location.href } = document.activeElement;
		window.arrived = href === location.href || new Promise((done) => addEventListener('hashchange', () => done(true), {once: true}));
		true
	}`)
	b.press("Enter")
	evaluate[bool](b, `arrived`)
}

// fill replaces what a field holds.
func (b *browser) fill(name, text string) {
	b.t.Helper()
	b.focus(fmt.Sprintf("[name=%s]", name), "")
	evaluate[bool](b, `document.activeElement.select(), document.execCommand('delete')`)
	b.call("Input.insertText", object{"text": text}, nil)
}

func (b *browser) toggle(name string) {
	b.t.Helper()
	b.focus(fmt.Sprintf("[name=%s]", name), "")
	evaluate[bool](b, `document.activeElement.click(), true`)
}

func (b *browser) resize(width int, scheme string) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}, nil)
	b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	evaluate[float64](b, `new Promise(requestAnimationFrame)`)
}

// inspect checks at several widths that nothing sticks out of the page or of its box, and takes the pictures.
func (b *browser) inspect(name string) {
	b.t.Helper()
	const overflowing = `[...document.querySelectorAll('html, .top, .panel, .card, .notice, td, .edge')]
		.filter((e) => e.scrollWidth > e.clientWidth + 1).map((e) => e.tagName + ' ' + e.className + ': ' + e.innerText.slice(0, 80))`
	for _, look := range []struct {
		width  int
		scheme string
	}{{360, "dark"}, {880, "light"}, {1060, "dark"}, {1280, "light"}} {
		b.resize(look.width, look.scheme)
		if found := evaluate[[]string](b, overflowing); len(found) > 0 {
			b.t.Errorf("%s overflows at %d pixels: %q", name, look.width, found)
		}
		if *screenshots != "" {
			var picture struct{ Data []byte }
			height := evaluate[float64](b, `Math.min(2000, document.body.offsetHeight)`)
			b.call("Page.captureScreenshot", object{"captureBeyondViewport": true, "clip": object{"x": 0, "y": 0, "width": look.width, "height": height, "scale": 1}}, &picture)
			harness.Must(b.t, os.MkdirAll(*screenshots, 0o755))
			harness.Must(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, look.width, look.scheme)), picture.Data, 0o644))
		}
	}
}
