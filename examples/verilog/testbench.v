// Drives mac.v with one product of `flextrain vectors`. It checks each sum, and then each stored code.
// Run it in the vectors' folder, with PRODUCT defined as a string such as "forward", and SIZES as "forward.vh".
module testbench;
    `include `SIZES
    // Here, block scales mean MXFP4, whose results are stored in float32. Anything else is flex.
    localparam IS_MXFP4 = A_SCALE_BITS > 0;
    localparam integer E8M0_BIAS = 127;

    reg [A_BITS-1:0] a[0:ROWS*TERMS-1];
    reg [B_BITS-1:0] b[0:TERMS*COLUMNS-1];
    reg [7:0] a_scale[0:ROWS*CHUNKS-1];
    reg [7:0] b_scale[0:CHUNKS*COLUMNS-1];
    reg [31:0] chunk_terms[0:CHUNKS-1];
    reg signed [SUM_BITS-1:0] sums[0:ROWS*COLUMNS*CHUNKS-1];
    reg [OUT_BITS-1:0] out[0:ROWS*COLUMNS-1];

    reg clock = 0, is_first;
    reg [A_BITS-1:0] a_code;
    reg [B_BITS-1:0] b_code;
    wire signed [SUM_BITS-1:0] sum;
    mac #(A_BITS, B_BITS, SUM_BITS, IS_MXFP4) unit (clock, is_first, a_code, b_code, sum);

    // To the nearest float32, ties to even. A real has 29 more bits, and no value here is subnormal.
    function real rounded_to_float32(input real x);
        reg [63:0] bits;
        begin
            bits = $realtobits(x);
            rounded_to_float32 = $bitstoreal((bits + 64'h0fff_ffff + bits[29]) >> 29 << 29);
        end
    endfunction

    function [31:0] float32_code(input real x);
        reg [63:0] bits;
        begin
            bits = $realtobits(x);
            float32_code = {bits[63:62], bits[58:29]};
        end
    endfunction

    // To the nearest mantissa, ties to even. It saturates.
    function [31:0] flex_code(input real x);
        real scaled, nearest, limit;
        begin
            scaled = x * 2.0 ** -OUT_SHIFT;
            nearest = $floor(scaled + 0.5);
            if (nearest - scaled == 0.5) nearest = 2 * $floor(nearest / 2);
            limit = 2.0 ** (OUT_BITS - 1);
            flex_code = $rtoi(nearest >= limit ? limit - 1 : nearest < -limit ? -limit : nearest);
        end
    endfunction

    integer row, column, chunk, term, count, shift, place;
    real total;
    reg [OUT_BITS-1:0] code;

    initial begin
        $readmemh({`PRODUCT, ".a.hex"}, a);
        $readmemh({`PRODUCT, ".b.hex"}, b);
        $readmemh({`PRODUCT, ".chunk.hex"}, chunk_terms);
        $readmemh({`PRODUCT, ".sum.hex"}, sums);
        if (OUT_IS_NEAREST) $readmemh({`PRODUCT, ".out.hex"}, out);
        if (IS_MXFP4) begin
            $readmemh({`PRODUCT, ".a_scale.hex"}, a_scale);
            $readmemh({`PRODUCT, ".b_scale.hex"}, b_scale);
        end
        for (row = 0; row < ROWS; row = row + 1) begin
            for (column = 0; column < COLUMNS; column = column + 1) begin
                place = row * COLUMNS + column;
                term = 0;
                total = 0;
                for (chunk = 0; chunk < CHUNKS; chunk = chunk + 1) begin
                    for (count = 0; count < chunk_terms[chunk]; count = count + 1) begin
                        is_first = count == 0;
                        a_code = a[row*TERMS+term];
                        b_code = b[term*COLUMNS+column];
                        term = term + 1;
                        #1 clock = 1;
                        #1 clock = 0;
                    end
                    if (^sum === 1'bx || sum !== sums[place*CHUNKS+chunk])
                        $fatal(1, "row %0d, column %0d: the sum is %0d, not %0d", row, column, sum, sums[place*CHUNKS+chunk]);
                    shift = SUM_SHIFT;
                    if (IS_MXFP4) shift = shift + a_scale[row*CHUNKS+chunk] + b_scale[chunk*COLUMNS+column] - 2 * E8M0_BIAS;
                    total = rounded_to_float32(total + rounded_to_float32(sum) * 2.0 ** shift);
                end
                code = IS_MXFP4 ? float32_code(total) : flex_code(total);
                if (OUT_IS_NEAREST && code !== out[place])
                    $fatal(1, "row %0d, column %0d: the code is %h, not %h; did the run's accumulator hold the sum?", row, column, code, out[place]);
            end
        end
        if (OUT_IS_NEAREST) $display("%s: %0d sums and %0d stored codes agree", `PRODUCT, ROWS * COLUMNS * CHUNKS, ROWS * COLUMNS);
        else $display("%s: %0d sums agree; its stored codes take more steps, and are not checked", `PRODUCT, ROWS * COLUMNS * CHUNKS);
    end
endmodule
