package main

import (
	"fmt"
	"strings"
)

// chart draws the rate of one TCP stream as SVG: a panel of bars for each kind of link, all on one scale.
func chart(panels [][]result) string {
	const (
		labelsWidth, panelWidth, longestBar = 230, 300, 240
		top, rowHeight, barHeight           = 62, 26, 18
	)
	var fastest float64
	for _, panel := range panels {
		for _, r := range panel {
			if rates := r.figures[oneStream]; len(rates) > 0 {
				fastest = max(fastest, rates.quantile(0.75))
			}
		}
	}
	var svg strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">`,
		labelsWidth+panelWidth*len(panels), top+rowHeight*len(panels[0])+8)
	line(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	line(`<text x="10" y="22"><tspan font-weight="bold">One TCP stream, Gbit/s:</tspan> median and quartiles</text>`)
	for row, r := range panels[0] {
		line(`<text x="%d" y="%d" text-anchor="end">%s</text>`, labelsWidth-8, top+rowHeight*row+14, r.subject.title)
	}
	for i, panel := range panels {
		left := float64(labelsWidth + panelWidth*i)
		line(`<text x="%.0f" y="%d" font-weight="bold">%v links</text>`, left, top-10, panel[0].link)
		for row, r := range panel {
			rates, y := r.figures[oneStream], top+rowHeight*row
			if len(rates) == 0 {
				continue
			}
			length := func(quantile float64) float64 { return longestBar * rates.quantile(quantile) / fastest }
			colour := "#afb8c1"
			if strings.HasPrefix(r.subject.title, "udptund") {
				colour = "#4493f8"
			}
			line(`<rect x="%.0f" y="%d" width="%.1f" height="%d" fill="%s"/>`, left, y, length(0.5), barHeight, colour)
			line(`<path d="M%.1f %dH%.1f" stroke="#1f2328"/>`, left+length(0.25), y+barHeight/2, left+length(0.75))
			line(`<text x="%.1f" y="%d">%s</text>`, left+length(0.75)+6, y+14, threeDigits(rates.median()))
		}
	}
	line(`</svg>`)
	return svg.String()
}
