package metrics

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/udptund/udptund/tunnel"
)

const (
	alertsFile    = "../../../packaging/alerts.yml"
	dashboardFile = "../../../packaging/dashboard.json"
)

func readFile(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if output, err := exec.Command("promtool", args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

func TestAlertsFireForOverlays(t *testing.T) {
	promtool(t, "check", "rules", alertsFile)
	promtool(t, "test", "rules", "testdata/alerts_test.yml")
}

func TestDashboardQueriesParse(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	if err := json.Unmarshal([]byte(readFile(t, dashboardFile)), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("found no panel: %v", err)
	}
	// promtool parses a query only as part of a rule. JSON will do for YAML.
	var rules []map[string]string
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("%q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			rules = append(rules, map[string]string{"alert": "Panel", "expr": strings.ReplaceAll(target.Expr, "$__rate_interval", "1m")})
		}
	}
	content, _ := json.Marshal(map[string]any{"groups": []any{map[string]any{"name": "dashboard", "rules": rules}}})
	file := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(file, content, 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", "--lint=none", file)
}

// everyFamily is a scrape that has the metrics that come only with a fault.
func everyFamily(t *testing.T) string {
	t.Helper()
	drops := map[string]uint64{"malformed": 1}
	return scrape(t, Snapshot{MaxPeers: 100, Status: tunnel.Status{
		Tunnels: []tunnel.TunnelStatus{{
			Name: "t", Condition: tunnel.Condition{Step: "socket"}, RTTMillis: 1, Loss: tunnel.Loss{Tx: new(0.5)},
			Drops: drops, Warnings: []tunnel.Warning{{Kind: "loop"}},
		}},
		Overlays: []tunnel.OverlayStatus{busyOverlay()},
		Ports:    []tunnel.PortStatus{{Drops: drops}},
	}})
}

func TestAlertsAndDashboardNameOnlyMetricsAndLabelsThatExist(t *testing.T) {
	scraped := everyFamily(t)
	selector := regexp.MustCompile(`(udptund_\w+)(\{[^}]*\})?`)
	matcher := regexp.MustCompile(`(\w+)[=!]`)
	for _, file := range []string{alertsFile, dashboardFile} {
		selectors := selector.FindAllStringSubmatch(readFile(t, file), -1)
		if len(selectors) == 0 {
			t.Errorf("%s names no metric", file)
		}
		for _, s := range selectors {
			series := regexp.MustCompile(`(?m)^` + s[1] + `[{ ].*`).FindString(scraped)
			if series == "" {
				t.Errorf("%s names %s, which does not exist", file, s[1])
			}
			for _, label := range matcher.FindAllStringSubmatch(s[2], -1) {
				if label[1] != "instance" && !strings.Contains(series, label[1]+`="`) {
					t.Errorf("%s: %s has no label %s", file, s[1], label[1])
				}
			}
		}
	}
}
