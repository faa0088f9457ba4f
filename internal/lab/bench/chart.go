package main

import (
	"fmt"
	"strings"

	"github.com/udptund/udptund/internal/lab"
)

// chart draws the rate of one TCP stream as SVG: a panel of bars for each kind of link, all on one scale.
func chart(subjects []subject, links []lab.LinkKind, results speeds) string {
	const (
		labelsWidth, panelWidth, longestBar = 250, 300, 240
		top, rowHeight, barHeight           = 62, 26, 18
	)
	var fastest float64
	for _, link := range links {
		for _, s := range subjects {
			if rates := results[link][s][oneStream]; len(rates) > 0 {
				fastest = max(fastest, rates.quantile(0.75))
			}
		}
	}
	var svg strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">`,
		labelsWidth+panelWidth*len(links), top+rowHeight*len(subjects)+8)
	line(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	line(`<text x="10" y="22"><tspan font-weight="bold">One TCP stream, Gbit/s:</tspan> median and quartiles</text>`)
	for row, s := range subjects {
		line(`<text x="%d" y="%d" text-anchor="end">%s</text>`, labelsWidth-8, top+rowHeight*row+14, s)
	}
	for i, link := range links {
		left := float64(labelsWidth + panelWidth*i)
		line(`<text x="%.0f" y="%d" font-weight="bold">%v links</text>`, left, top-10, link)
		for row, s := range subjects {
			rates := results[link][s][oneStream]
			y := top + rowHeight*row
			if len(rates) == 0 {
				continue
			}
			length := func(quantile float64) float64 { return longestBar * rates.quantile(quantile) / fastest }
			colour := "#afb8c1"
			if s.datapath != vxlan {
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
