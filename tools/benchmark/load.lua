-- Arguments: object size, objects, providers, a label for new URLs or "-", and extra header lines.
local size, objects, providers, label, extra
local requests, count = {}, 0

local function format(number, query)
    return string.format("GET /%d/%d%s HTTP/1.1\r\nHost: p%d.bench.example\r\n%s\r\n",
                         size, number, query, number % providers, extra)
end

function init(args)
    size, objects, providers = tonumber(args[1]), tonumber(args[2]), tonumber(args[3])
    label, extra = args[4], args[5]
    -- Zipf 0.8, drawn ahead so that wrk stays cheap.
    local cumulative, total = {}, 0
    for rank = 1, objects do
        total = total + rank ^ -0.8
        cumulative[rank] = total
    end
    math.randomseed(1)
    for draw = 1, 200000 do
        local wanted, low, high = math.random() * total, 1, objects
        while low < high do
            local middle = math.floor((low + high) / 2)
            if cumulative[middle] < wanted then low = middle + 1 else high = middle end
        end
        -- Past the origin's 1,000 files, the query tells objects apart.
        local number = low - 1
        requests[draw] = format(number % 1000, number >= 1000 and "?fill" .. number or "")
    end
end

function request()
    count = count + 1
    if label == "-" then return requests[count % #requests + 1] end
    return format(count % 1000, "?" .. label .. count)
end

function done(summary, latency)
    local errors = summary.errors
    print(string.format("RESULT %d %d %d %d %d", summary.requests, summary.duration, summary.bytes,
        latency:percentile(99), errors.connect + errors.read + errors.write + errors.status))
end
