package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"os"
	"slices"
)

// The frame of a plot, in pixels.
const (
	plotWidth                  = 680
	left, right, top, bottom   = 70.0, 650.0, 45.0, 345.0
	legendTop, legendRowHeight = 405.0, 20.0
)

type point struct{ x, y float64 }

type series struct {
	name          string
	stock, dashed bool
	points        []point
}

type plot struct {
	title  string
	x, y   axis
	series []series
}

type axis struct {
	label       string
	logarithmic bool
	ticks       []float64
}

// fit puts ticks at 1, 2 and 5 of each decade around the values, or on a linear axis at the values.
func (a *axis) fit(values []float64) {
	slices.Sort(values)
	if !a.logarithmic {
		a.ticks = slices.Compact(values)
		return
	}
	for decade := math.Pow(10, math.Floor(math.Log10(values[0]))); ; decade *= 10 {
		for _, tick := range []float64{decade, 2 * decade, 5 * decade} {
			if tick <= values[0] {
				a.ticks = nil
			}
			if a.ticks = append(a.ticks, tick); tick > values[len(values)-1] {
				return
			}
		}
	}
}

// place maps the first tick to from, and the last to to.
func (a *axis) place(value, from, to float64) float64 {
	low, high := a.ticks[0], a.ticks[len(a.ticks)-1]
	if a.logarithmic {
		value, low, high = math.Log(value), math.Log(low), math.Log(high)
	}
	return from + (to-from)*(value-low)/(high-low)
}

func (p plot) write(path string) error {
	var xs, ys []float64
	for _, s := range p.series {
		for _, at := range s.points {
			xs, ys = append(xs, at.x), append(ys, at.y)
		}
	}
	p.x.fit(xs)
	p.y.fit(ys)
	var svg bytes.Buffer
	text := func(x, y float64, anchor, attributes, content string) {
		fmt.Fprintf(&svg, "<text x='%.1f' y='%.1f' text-anchor='%s' %s>%s</text>\n", x, y, anchor, attributes, html.EscapeString(content))
	}
	fmt.Fprintf(&svg, "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 %d %.0f' width='%[1]d' font-family='sans-serif' font-size='13'>\n",
		plotWidth, legendTop+legendRowHeight*float64(len(p.series)))
	fmt.Fprintf(&svg, "<title>%s</title>\n<rect width='100%%' height='100%%' fill='white'/>\n", html.EscapeString(p.title))
	text((left+right)/2, top-20, "middle", "font-size='16'", p.title)
	text((left+right)/2, bottom+38, "middle", "", p.x.label)
	text(-(top+bottom)/2, 18, "middle", "transform='rotate(-90)'", p.y.label)
	for _, tick := range p.x.ticks {
		x := p.x.place(tick, left, right)
		fmt.Fprintf(&svg, "<path d='M%.1f %.0fV%.0f' stroke='#ddd'/>\n", x, top, bottom)
		text(x, bottom+18, "middle", "", number(tick))
	}
	for _, tick := range p.y.ticks {
		y := p.y.place(tick, bottom, top)
		fmt.Fprintf(&svg, "<path d='M%.0f %.1fH%.0f' stroke='#ddd'/>\n", left, y, right)
		text(left-8, y+4, "end", "", number(tick))
	}
	for i, s := range p.series {
		legend := legendTop + legendRowHeight*float64(i)
		p.draw(&svg, s, legend)
		text(left+45, legend+4, "start", "", s.name)
	}
	svg.WriteString("</svg>\n")
	return os.WriteFile(path, svg.Bytes(), 0o644)
}

func (p plot) draw(svg *bytes.Buffer, s series, legend float64) {
	colour, dashes := "#0072b2", "none"
	if s.stock {
		colour = "#d55e00"
	}
	if s.dashed {
		dashes = "6 4"
	}
	path, command := fmt.Sprintf("M%.0f %.0fh35", left, legend), "M"
	for _, at := range s.points {
		x, y := p.x.place(at.x, left, right), p.y.place(at.y, bottom, top)
		fmt.Fprintf(svg, "<circle cx='%.1f' cy='%.1f' r='3.5' fill='%s'/>\n", x, y, colour)
		path, command = fmt.Sprintf("%s%s%.1f %.1f", path, command, x, y), "L"
	}
	fmt.Fprintf(svg, "<path d='%s' fill='none' stroke='%s' stroke-width='2' stroke-dasharray='%s'/>\n", path, colour, dashes)
}
